package tree

import (
	"io"
	"io/fs"
	"time"
)

// Writer is a tree that can be changed. Each call is atomic. Permissions are the
// caller's to check.
type Writer interface {
	Tree
	// Create makes a file of any type under a name that is free. In a set-group-ID
	// directory it takes the directory's group.
	Create(dir ID, name string, file NewFile) (Attr, error)
	Link(id, dir ID, name string) (Attr, error)
	// Remove deletes a name: a file's, or an empty directory's.
	Remove(dir ID, name string) error
	Rename(fromDir ID, fromName string, toDir ID, toName string, mode RenameMode) error
	SetAttr(id ID, change AttrChange) (Attr, error)
	WriteAt(id ID, p []byte, offset int64) (int, error)
	// Sync makes every change so far survive a loss of power.
	Sync() error
}

// NewFile describes a file to make.
type NewFile struct {
	Mode         fs.FileMode
	UID, GID     uint32
	Device       uint32
	Target       string    // of a symbolic link
	Atime, Mtime time.Time // zero means now
}

// AttrChange sets the attributes that are not nil.
type AttrChange struct {
	Mode                *fs.FileMode // all but the type
	UID, GID            *uint32
	Size                *int64
	Atime, Mtime, Ctime *time.Time
}

// RenameMode says what a rename does when its target exists.
type RenameMode int

// The modes of [Writer.Rename].
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Putter is a tree that stores a whole file in one step.
type Putter interface {
	// Put makes a file with exactly these attributes, replacing anything but a
	// directory. Readers and crashes see all of it or none. Long runs of zeros may
	// become holes. contents is nil for anything but a regular file.
	Put(dir ID, name string, file NewFile, contents io.Reader) (Attr, error)
}

// XattrWriter is a tree that stores extended attributes.
type XattrWriter interface {
	SetXattr(id ID, name string, value []byte, mode XattrMode) error
	RemoveXattr(id ID, name string) error
}

// XattrMode says whether an extended attribute must exist already.
type XattrMode int

// The modes of [XattrWriter.SetXattr].
const (
	XattrAny XattrMode = iota
	XattrCreate
	XattrReplace
)

// Allocator is a tree that serves fallocate(2).
type Allocator interface {
	// Allocate reserves room for a range, or with zero set makes it a hole. The
	// file grows to cover the range unless keepSize is set.
	Allocate(id ID, offset, length int64, zero, keepSize bool) error
}

// UnnamedCreator is a tree that serves open(2) with O_TMPFILE.
type UnnamedCreator interface {
	// CreateUnnamed makes a regular file as if in dir, but with no name. It lasts
	// until [Forgetter.Forget], unless [Writer.Link] gives it one.
	CreateUnnamed(dir ID, file NewFile) (Attr, error)
}
