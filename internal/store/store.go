// Package store opens any kind of store by looking at what is on disk. The
// commands know stores only through it.
package store

import (
	"context"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// Kind is one kind of store. A nil function is something the kind cannot do.
type Kind struct {
	// Types are the names that "filesys create --type" takes for it.
	Types []string
	// Detect returns the type of the store at path, or "" if it is not of this
	// kind. It recognises a damaged store too, so that it can be repaired.
	Detect func(path string, info disk.Info) string
	Create func(path string, options CreateOptions) error
	// Open returns a tree that is a [tree.Writer] only if it can be written.
	Open func(path string, options Options) (tree.Tree, error)

	Check, Reindex, Repair, Compact Job

	// Snapshot holds the store's files still for a push.
	Snapshot func(path string) (*disk.Snapshot, error)
	// Hold keeps writers out, and changes nothing, while a pull updates the files.
	// It fails if one is at work.
	Hold func(path string) (release func(), err error)
	// TakesFiles is set if its writer is a [tree.Putter], which [Options.DryRun] can stand in for.
	TakesFiles bool
	// KeepsHistory is set if its tree is a [Historian].
	KeepsHistory bool
	// WarnsOfLoss is set if [Options.Warn] means that the tree shows less than was stored, or something older.
	WarnsOfLoss bool
	// Log names the file from which all the others are derived, if there is one.
	Log string
	// Kept says where a repair leaves damaged originals: in which directory, and how their names start.
	Kept func(path string) (dir, prefix string)
}

// Job is a maintenance job on the store at path.
type Job func(ctx context.Context, path string, options maint.Options) (maint.Report, error)

// CreateOptions describes a store to make.
type CreateOptions struct {
	Type     string
	Compress string
	// Settings are a dataset's config keys.
	Settings map[string]string
}

// Options says how to open a store.
type Options struct {
	// Write asks for a tree that can be changed, if the kind has one.
	Write bool
	// DryRun, with Write, opens a kind that takes files without changing a byte.
	// Its tree then refuses every change.
	DryRun bool
	// At, unless zero, shows the store as it was then.
	At time.Time
	// MountPoint is set by a mount. With Write it keeps other writers out for as
	// long as the tree is open, and is named to them.
	MountPoint string

	IndexInRAM   bool
	NoDataCache  bool
	ReadAhead    int64
	SyncInterval time.Duration
	// IndexName picks one index from a folder of bundles.
	IndexName string
	// Warn, if set, is told of trouble that does not stop the store from serving.
	Warn func(error)
}

// Compactor is an open tree that can be compacted while it serves.
type Compactor interface {
	Compact(ctx context.Context, options maint.Options) (maint.Report, error)
}

// Historian is an open tree that can show its past.
type Historian interface {
	// HistoryStart is the earliest time that [Options.At] takes.
	HistoryStart() time.Time
}

// Stamper is the open tree of an append-only store.
type Stamper interface {
	// Since calls yield for each file stamped after the time, in stamp order, with
	// its path from the root. With follow it goes on as files arrive, until ctx ends.
	Since(ctx context.Context, after time.Time, follow bool, yield func(path string, attr tree.Attr) error) error
	// SinceTree is the tree cut down to those files. Closing it does nothing.
	SinceTree(after time.Time) (tree.Tree, error)
}
