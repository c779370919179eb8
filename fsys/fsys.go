// Package fsys keeps a tree of files in a few append-only ones, without a mount.
//
// A store is hashed, where any file can be changed, or append-only, where only the
// last file grows and each file has a stamp; see [FS.Since]. Each call is atomic.
// A change is seen by other processes within a second, and survives a loss of
// power after [FS.Sync], [FS.Close] or the sync interval.
//
// Paths have slashes and start at the store's root; a leading slash is allowed,
// and ".." is resolved by the text alone. Symbolic links never lead out of the
// store. Permissions are kept but not checked, and no umask applies. Errors are
// [*fs.PathError], wrapping a [syscall.Errno] or one of the classes in [tree].
//
// Any number of goroutines and processes may use one store. Readers wait for
// nobody; writing processes take turns.
package fsys

import (
	"context"
	"io/fs"
	"os"
	"time"

	"github.com/seqfs/seqfs/internal/fsengine"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// Options says how to create or open a store. The zero value opens it for writing.
type Options struct {
	// AppendOnly makes [Create] choose the append type.
	AppendOnly bool
	// Compress makes [Create] choose zstd for contents.
	Compress bool

	// ReadOnly opens the store without a lock, also beside a writer or a mount.
	ReadOnly bool
	// At, unless zero, opens the store read-only as it was then; see [FS.HistoryStart].
	At time.Time

	// IndexInRAM reads the whole index into memory instead of mapping it.
	IndexInRAM bool
	// NoDataCache keeps the data file out of the page cache, so that a batch job evicts nothing.
	NoDataCache bool
	// ReadAhead is how many bytes to read ahead of sequential reads; 0 means 16 MiB.
	ReadAhead int64
	// SyncInterval is how soon a change is durable without a sync; 0 means 5 seconds.
	SyncInterval time.Duration
	// Warn, if set, is told of trouble in the background.
	Warn func(error)
}

func (o Options) engine() fsengine.Options {
	return fsengine.Options{
		AppendOnly: o.AppendOnly, Compress: o.Compress, ReadOnly: o.ReadOnly, At: o.At, IndexInRAM: o.IndexInRAM,
		NoDataCache: o.NoDataCache, ReadAhead: o.ReadAhead, SyncInterval: o.SyncInterval, Warn: o.Warn, Access: fslog.Repeated,
	}
}

// FS is an open store.
type FS struct {
	engine   *fsengine.Engine
	uid, gid uint32
	readOnly bool
}

// Create makes an empty store in a directory that is missing or empty, and opens it.
func Create(dir string, options Options) (*FS, error) {
	if err := fsengine.Create(dir, options.engine()); err != nil {
		return nil, err
	}
	return Open(dir, options)
}

// Open opens a store. For writing, it fails with [tree.ErrInUse] while the store is mounted read-write.
func Open(dir string, options Options) (*FS, error) {
	engine, err := fsengine.Open(dir, options.engine())
	if err != nil {
		return nil, err
	}
	readOnly := options.ReadOnly || !options.At.IsZero()
	return &FS{engine: engine, uid: uint32(os.Geteuid()), gid: uint32(os.Getegid()), readOnly: readOnly}, nil
}

// Close makes all changes durable and frees the store.
func (f *FS) Close() error { return f.engine.Close() }

// Sync makes every change so far survive a loss of power. After it fails, the store is read-only.
func (f *FS) Sync() error { return f.engine.Sync() }

// Refresh takes in at once what other processes have written. It also happens by itself, ten times a second.
func (f *FS) Refresh() error { return f.engine.Refresh() }

// Usage returns the store's statistics, at no cost.
func (f *FS) Usage() (tree.Usage, error) { return f.engine.Usage() }

// HistoryStart is the earliest time that [Options.At] takes. Compaction moves it.
func (f *FS) HistoryStart() time.Time { return f.engine.HistoryStart() }

// Tree is the store by inode numbers, with extended attributes, holes and special
// files. It can be mounted. Closing it closes the store.
func (f *FS) Tree() tree.Tree { return f.engine.Tree() }

// FS is a read-only view for package [io/fs].
func (f *FS) FS() fs.FS { return tree.FS(f.Tree()) }

// Compact drops dead bytes, while reads and writes go on.
func (f *FS) Compact(ctx context.Context, options maint.Options) (maint.Report, error) {
	return f.engine.Compact(ctx, options)
}

// Check reports what is wrong with a store, and changes nothing.
func Check(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	return fsengine.Check(ctx, dir, options)
}

// Reindex rebuilds every other file of a store from its data file.
func Reindex(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	return fsengine.Reindex(ctx, dir, options)
}

// Repair saves all that can be saved of a damaged store, and keeps the damaged data file beside the new one.
func Repair(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	return fsengine.Repair(ctx, dir, options)
}

// Compact is [FS.Compact] for a store that the caller has not opened.
func Compact(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	return fsengine.Compact(ctx, dir, options)
}
