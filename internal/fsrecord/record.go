// Package fsrecord is the meaning of one entry in a file system's log.
//
// A record is about one inode. It always carries all of that inode's attributes,
// and may also add a name, drop a name, drop a range of contents, and carry
// contents or an extended attribute as its value. It never points at another
// record, so compaction can move it as it is, and it names all that it ends, so
// replaying it needs no other record. The layout is in docs/formats/filesystem.md.
package fsrecord

import (
	"bytes"
	"syscall"
	"time"
)

// The limits of a record, in bytes.
const (
	MaxValue = 1 << 20
	// MaxKey is more than the longest encoding.
	MaxKey = 1280
	// MaxID keeps room for a file's type beside an id.
	MaxID = 1<<58 - 1
)

// Flags say which parts a record has.
type Flags uint64

// The flags. The commonest come first, to fit the first byte of a varint.
const (
	// Create is set on an inode's first record.
	Create Flags = 1 << iota
	HasLink
	HasData
	// More says that the operation goes on in the next record.
	More
	HasUnlink
	HasCut
	// Compressed says that the value is one zstd frame.
	Compressed
	SetsXattr
	DropsXattr
	hasStamp
	hasOldStamp
	hasRareAttrs
	allFlags = 1<<iota - 1
)

// Time is a time of any year.
type Time struct {
	Sec  int64
	Nsec uint32
}

// TimeOf converts a time.
func TimeOf(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// TimeAt converts Unix nanoseconds.
func TimeAt(nanos int64) Time { return TimeOf(time.Unix(0, nanos)) }

// Std converts back.
func (t Time) Std() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

// Inode is a file's attributes.
type Inode struct {
	ID uint64
	// Version counts the inode's changes, so that a repair can tell that one is missing.
	Version             uint64
	Mode                uint32 // as in st_mode
	Links               uint32
	UID, GID            uint32
	Size, Allocated     int64
	Atime, Mtime, Ctime Time
	Stamp               int64 // Unix nanoseconds, or 0

	Device uint32
	// Content files the extents under an id other than the inode's. Taking a new
	// one empties a file of any size in one step.
	Content uint64
	// XattrNames is the size of the list that listxattr gives; XattrValues, of the values.
	XattrNames, XattrValues int64
}

// Type is the file's type, as in st_mode.
func (i *Inode) Type() uint32 { return i.Mode & syscall.S_IFMT }

// IsDir reports whether the inode is a directory.
func (i *Inode) IsDir() bool { return i.Type() == syscall.S_IFDIR }

// IsRegular reports whether the inode is a regular file.
func (i *Inode) IsRegular() bool { return i.Type() == syscall.S_IFREG }

// ContentID is the id under which the extents are filed.
func (i *Inode) ContentID() uint64 {
	if i.Content != 0 {
		return i.Content
	}
	return i.ID
}

// Weight is what inodes add to a store's totals.
type Weight struct{ Inodes, Size, Held int64 }

// Weight is zero for an inode without names.
func (i *Inode) Weight() Weight {
	if i.Links == 0 {
		return Weight{}
	}
	return Weight{1, i.Size, i.Allocated + i.XattrValues}
}

// Name is an entry of a directory.
type Name struct {
	Dir uint64
	// Serial orders the directory's entries, and is drawn from the same counter as ids.
	Serial uint64
	Name   []byte
}

// Range is a part of a file.
type Range struct{ Offset, Length int64 }

// End is the offset just past the range.
func (r Range) End() int64 { return r.Offset + r.Length }

// Record is one change to one inode.
type Record struct {
	Flags Flags
	// Time is in Unix nanoseconds, and never less than the record's before.
	Time int64
	// Previous is the inode of the record before, in case that one is damaged.
	Previous uint64
	Inode

	// Change is the difference that the record makes to the totals.
	Change Weight
	// OldStamp is a stamp that the inode no longer has, or 0.
	OldStamp int64

	Link, Unlink Name
	// Touched is the new modification time of their directories in Unix nanoseconds, or 0.
	Touched int64

	Cut       Range // dropped before Data is added
	Data      Range
	XattrName []byte

	// Stored is the length of the value in the log, without its checksums.
	Stored int64
}

// Has reports whether any of the flags is set.
func (r *Record) Has(flags Flags) bool { return r.Flags&flags != 0 }

// CloneNames makes a decoded record independent of the bytes that it came from.
func (r *Record) CloneNames() {
	r.Link.Name, r.Unlink.Name, r.XattrName = bytes.Clone(r.Link.Name), bytes.Clone(r.Unlink.Name), bytes.Clone(r.XattrName)
}

// Follow fills in what depends on the inode's state before the record.
func (r *Record) Follow(before *Inode) {
	was, now := before.Weight(), r.Weight()
	r.Change = Weight{now.Inodes - was.Inodes, now.Size - was.Size, now.Held - was.Held}
	r.OldStamp = 0
	if before.Links > 0 && (before.Stamp != r.Stamp || r.Links == 0) {
		r.OldStamp = before.Stamp
	}
}
