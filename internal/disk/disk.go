// Package disk is the one door to stored bytes. Its functions take paths, as
// those of package os do, and go to the operating system unless a [Backend] is
// attached above the path. That is how a store opens unchanged on a crashable
// test disk or on remote objects.
package disk

import (
	"errors"
	"io"
	"io/fs"
	"time"
)

// Backend is somewhere to keep files. It receives whole, cleaned paths, its own
// prefix included, and returns errors that match those of package os.
type Backend interface {
	OpenFile(path string, flag int, perm fs.FileMode) (File, error)
	Stat(path string) (Info, error)
	// ReadDir lists a directory, sorted by name.
	ReadDir(path string) ([]Entry, error)
	Mkdir(path string, perm fs.FileMode) error
	// Remove deletes a file or an empty directory.
	Remove(path string) error
	Rename(from, to string) error
	Link(from, to string) error
	SetModTime(path string, modTime time.Time) error
	// SyncDir makes the directory's names durable.
	SyncDir(path string) error
	Space(path string) (Space, error)
}

// File is an open file. Its methods may be called concurrently.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Path() string
	Stat() (Info, error)
	// Truncate sets the size, and gives back space reserved beyond it.
	Truncate(size int64) error
	// Sync makes contents and size durable, but not the file's name.
	Sync() error
	// Reserve sets disk space aside for a range without changing the size.
	Reserve(offset, length int64) error
	// Advise is a hint about a range; a length of 0 reaches to the end.
	Advise(offset, length int64, advice Advice)
	// Map maps the first length bytes read-only; length may exceed the size. It
	// returns [errors.ErrUnsupported] where only ReadAt works. Touch the bytes
	// only under [CatchFault].
	Map(length int64) (Mapping, error)
	// Lock sets this open file's lock on one byte. Without wait, a conflict is
	// [ErrLocked]. Closing the file, or dying, releases its locks.
	Lock(slot int64, mode LockMode, wait bool) error
	// Locked reports whether another open file holds a lock on the byte.
	Locked(slot int64) (bool, error)
}

// Mapping is a file mapped into memory. It outlives the file's Close.
type Mapping interface {
	Bytes() []byte
	Close() error
}

// Info describes a file or directory.
type Info struct {
	Size    int64
	Mode    fs.FileMode
	ModTime time.Time
	UID     uint32
	GID     uint32
	// Identity stays while a file grows or is renamed, and differs once its path
	// leads to another file.
	Identity Identity
}

// Identity tells files apart.
type Identity struct{ Device, Inode uint64 }

// Entry is one name in a directory.
type Entry struct {
	Name string
	Type fs.FileMode
}

// Space is the room on a disk, in bytes.
type Space struct{ Total, Free int64 }

// Advice says how a range is about to be used.
type Advice int

// The hints that [File.Advise] takes.
const (
	Sequential Advice = iota
	Random
	WillNeed
	DontNeed
	// StartWriting begins writeback without waiting, so that a later Sync is short.
	StartWriting
)

// LockMode is the state of a lock.
type LockMode int

// The states that [File.Lock] sets.
const (
	Unlocked LockMode = iota
	Shared
	Exclusive
)

// ErrLocked reports a lock that another open file holds.
var ErrLocked = errors.New("locked by another process")
