// Package kvseq keeps key/value entries in a file that grows only at its end.
//
// An entry is read at its [Pointer] or by iterating, and every read is verified
// against checksums. A key may occur many times, and its last entry counts. Space
// is never reused. A [Layout] can allow two changes in place: marking an entry as
// deleted, and replacing a preallocated key or value.
//
// A file has one writer at a time and any number of readers, which never wait.
// After a crash it opens by itself with all that was synced, and with each later
// entry whole or absent. A checkpoint also declares a length to which the file can
// be rolled back. The bytes are described in docs/formats/kvseq.md.
//
// Errors match the classes in package tree, such as ErrDamaged and ErrInUse.
package kvseq

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"path/filepath"
	"sync"
	"time"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

var (
	// ErrNotFound reports a key or a pointer that has no entry. It matches fs.ErrNotExist.
	ErrNotFound error = fault.NotFound("no such entry")
	// ErrSize reports a key or a value whose length the file's [Layout] does not allow.
	ErrSize = errors.New("wrong length")
)

// Options says how to open a file. The zero Options opens it for reading.
type Options struct {
	// Write makes this the file's one writer.
	Write bool
	// ManualCheckpoint makes Close only sync, so that a later process can still roll back.
	ManualCheckpoint bool
	// SyncInterval, if set, syncs changes this often in the background.
	SyncInterval time.Duration
	// ReadAhead is the most bytes that an iteration reads at once; 0 means 256 KiB.
	ReadAhead int64
	// NoCache keeps the file out of the page cache, so that a scan evicts nothing else.
	NoCache bool
}

// File is an open kvseq. Its methods may be called concurrently.
type File struct {
	file    disk.File
	codec   *codec
	options Options
	// stopSyncing waits until the background syncs have ended.
	stopSyncing func()

	mu      sync.Mutex
	header  *superblock.Block
	end     int64 // of the entries, buffered ones included
	cut     int64 // the file's size, if it has lost a synced end; else MaxInt64
	entries int64
	live    int64
	closed  bool
	writerState
}

// Create makes an empty file. The path must be free.
func Create(path string, layout Layout) error {
	if err := layout.Validate(); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	} else if layout.ofFileSystem() {
		return fmt.Errorf("%s: purposes that start with FSYS belong to file systems; choose another: %w", path, fs.ErrInvalid)
	}
	return container.Create(path, container.Bytes(layout.newHeader().Bytes()))
}

// Open opens a file. Opening changes nothing, even after a crash. The files of a
// file system can only be read.
func Open(path string, options Options) (*File, error) {
	file, err := container.Open(path, false)
	if err != nil {
		return nil, err
	}
	f := &File{file: file, options: options, stopSyncing: func() {}}
	if err := f.open(); err != nil {
		return nil, errors.Join(err, f.file.Close())
	}
	if options.Write && options.SyncInterval > 0 {
		f.syncEvery(options.SyncInterval)
	}
	return f, nil
}

func (f *File) open() error {
	path := f.file.Path()
	header, err := readHeader(f.file)
	if err != nil {
		return err
	}
	remedy := container.RepairCommand(path)
	if layout := layoutOf(header); layout.ofFileSystem() {
		remedy = "filesys check " + filepath.Dir(path)
		if f.options.Write {
			return fmt.Errorf("%s is part of a file system (PURPOSE %s): %w; change it with filesys or through a mount",
				path, layout.Purpose, fs.ErrPermission)
		}
	}
	if f.options.Write {
		writable, err := container.Open(path, true)
		if err != nil {
			return err
		}
		f.file.Close()
		f.file = writable
		if header, err = readHeader(f.file); err != nil {
			return err
		}
	}
	var reader io.ReaderAt = f.file
	if f.options.NoCache {
		reader = container.Uncached{File: f.file}
	}
	f.codec = &codec{layoutOf(header), container.Source{
		File: reader, ID: frame.FileID(header.Value(frame.VarFileID)), Path: path, Remedy: "run: " + remedy,
	}}
	return f.adopt(header)
}

func readHeader(file disk.File) (*superblock.Block, error) {
	header, err := superblock.Read(file, file.Path())
	if err != nil {
		return nil, err
	}
	if err := header.Expect(file.Path(), superblock.Kvseq, frame.Version); err != nil {
		return nil, err
	}
	layout := layoutOf(header)
	size, checkpoint := header.Value(frame.VarFileSize), header.Value(frame.VarSyncSize)
	if err = layout.Validate(); err == nil && (checkpoint < int64(First) || size < checkpoint) {
		err = fmt.Errorf("SYNCSIZE (%d) must lie between %d and FILESIZE (%d)", checkpoint, First, size)
	}
	if err != nil {
		return nil, &fault.Damage{Path: file.Path(), Cause: "in the superblock, " + err.Error(),
			Remedy: "see it with: fct superblock " + file.Path()}
	}
	return header, nil
}

// adopt takes on a superblock, and the sound entries beyond the length in it.
func (f *File) adopt(header *superblock.Block) error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	synced := header.Value(frame.VarFileSize)
	// The entries seen so far are still there, unless the file was rolled back.
	if f.header == nil || synced >= f.end || info.Size < f.end || header.Value(varEdits) != f.header.Value(varEdits) {
		f.end, f.entries, f.live = synced, header.Value(frame.VarEntries), header.Value(frame.VarLive)
	}
	f.header, f.cut = header, math.MaxInt64
	if info.Size < synced {
		f.cut = info.Size
	}
	window := f.windowTo(info.Size)
	for f.end < info.Size {
		entry, err := f.codec.decode(&window, f.end)
		if err == nil {
			_, err = entry.WriteTo(io.Discard)
		}
		if errors.Is(err, fault.ErrDamaged) {
			break // never synced, so torn or still being written
		} else if err != nil {
			return err
		}
		f.end, f.entries = int64(entry.Next), f.entries+1
		if !entry.Deleted {
			f.live++
		}
	}
	return nil
}

// Refresh makes a reader see what the writer has added since Open.
func (f *File) Refresh() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.options.Write {
		return nil
	}
	header, err := readHeader(f.file)
	if err != nil {
		return err
	} else if frame.FileID(header.Value(frame.VarFileID)) != f.codec.ID {
		return fmt.Errorf("%s was overwritten with another file; open it again", f.codec.Path)
	}
	return f.adopt(header)
}

// Stats describes a file.
type Stats struct {
	// ID is the random number that the file got when it was made.
	ID uint64
	// End is the pointer that the next entry will have.
	End Pointer
	// Checkpoint and CheckpointEntries are what End and Entries were at the last checkpoint.
	Checkpoint        Pointer
	CheckpointEntries int64
	CheckpointTime    time.Time
	// Entries counts all entries, and Live those not deleted. A reader's Live leaves
	// out deletions that were not synced.
	Entries, Live int64
	// Edits changes when entries are changed in place or rolled back, and again when
	// that is synced. KeyEdits changes when a key is replaced.
	Edits, KeyEdits int64
}

// Stats describes the file as it is now.
func (f *File) Stats() Stats {
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := Stats{
		ID: uint64(f.codec.ID), End: Pointer(f.end), Checkpoint: Pointer(f.header.Value(frame.VarSyncSize)),
		CheckpointEntries: f.header.Value(varSyncEntries),
		Entries:           f.entries, Live: f.live, Edits: f.header.Value(varEdits), KeyEdits: f.header.Value(varKeyEdits),
	}
	if seconds := f.header.Value(frame.VarSyncTime); seconds != 0 {
		stats.CheckpointTime = time.Unix(seconds, 0)
	}
	return stats
}

// Layout returns the file's variant.
func (f *File) Layout() Layout { return f.codec.Layout }

// Path returns the path by which the file was opened.
func (f *File) Path() string { return f.codec.Path }

// Variable returns a variable of the superblock, and whether it is set.
func (f *File) Variable(name string) (int64, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.header.Get(name)
}

// Close frees the file. If it was changed, Close takes a checkpoint first.
func (f *File) Close() error {
	f.stopSyncing()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return &fs.PathError{Op: "close", Path: f.codec.Path, Err: fs.ErrClosed}
	}
	err := f.finish()
	f.closed = true
	return errors.Join(err, f.file.Close())
}
