// Package tree is the small interface that every kind of store offers, and that
// mounts, listings, exports and [io/fs] views are written against.
//
// A [Tree] can be read. What else it can do, it shows by also implementing
// [Writer], [Watcher] and the other interfaces here. All methods may be called
// concurrently. An error that has a POSIX meaning wraps its [syscall.Errno]; a
// mount reports any other as EIO.
package tree

import (
	"io/fs"
	"time"

	"github.com/seqfs/seqfs/internal/fault"
)

// ID is a file's inode number. It is above 0 and below 1<<63.
type ID uint64

// Root is the top directory of every tree.
const Root ID = 1

// MaxName is the length of the longest name, in bytes.
const MaxName = 255

// The classes of error that all packages share. Test for them with [errors.Is].
var (
	// ErrDamaged marks stored bytes that fail their checksum or make no sense.
	ErrDamaged = fault.ErrDamaged
	// ErrForeign marks a file or directory that is not in the format asked for.
	ErrForeign = fault.ErrForeign
	// ErrNewer marks a format version that this release cannot read.
	ErrNewer = fault.ErrNewer
	// ErrInUse marks a store or file that another process holds.
	ErrInUse = fault.ErrInUse
)

// Attr describes a file of any type.
type Attr struct {
	ID        ID
	Mode      fs.FileMode
	Links     uint32
	UID, GID  uint32
	Device    uint32 // of a device node, in the kernel's encoding
	Size      int64
	Allocated int64 // the bytes of Size that are not holes
	Atime     time.Time
	Mtime     time.Time
	Ctime     time.Time
	Stamp     time.Time // zero except for files of append-only stores
}

// Entry is one name in a directory.
type Entry struct {
	Name string
	// Cursor resumes a listing after this entry, however the directory has changed
	// since. It is above 0 and below 1<<62.
	Cursor uint64
	Attr   Attr
	// Err is set when the attributes cannot be read. Attr then holds only the ID
	// and the type.
	Err error
}

// Tree is a hierarchy of files that can be read.
type Tree interface {
	Lookup(dir ID, name string) (Attr, error)
	Stat(id ID) (Attr, error)
	// List calls yield for each entry past the cursor, 0 being the start, until it
	// returns false. "." and ".." are left out. yield may call the tree.
	List(dir ID, cursor uint64, yield func(Entry) bool) error
	// ReadAt reads a file's contents or a symbolic link's target. It fills p unless
	// the file ends first, which is no error.
	ReadAt(id ID, p []byte, offset int64) (int, error)
	// Close makes all changes durable and frees the store.
	Close() error
}
