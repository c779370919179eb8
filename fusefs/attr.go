package fusefs

import (
	"io/fs"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

// How long the kernel may trust an answer.
const (
	// untilTold is for what changes only through the kernel, or with a notification.
	untilTold = 24 * time.Hour
	// briefly is for what may change unannounced, and must show within a second.
	briefly = 400 * time.Millisecond
)

// fileBlockSize is the buffer size that files suggest, since each write is a request.
const fileBlockSize = 64 << 10

func (f *fileSystem) volatile(id tree.ID) bool {
	return isExtra(id) || (f.viewer != nil && f.viewer.Volatile(id))
}

func (f *fileSystem) attrLife(id tree.ID) time.Duration {
	switch {
	case inSinceView(id):
		return briefly
	case f.volatile(id):
		return 0
	case f.changes != nil && !f.changes.track(id):
		return briefly
	}
	return untilTold
}

// nameLife is for the names in a directory, those that are missing included.
func (f *fileSystem) nameLife(dir tree.ID) time.Duration {
	switch {
	case f.volatile(dir):
		return 0
	case f.changes != nil && !f.changes.dropsAllNames:
		return briefly
	}
	return untilTold
}

func (f *fileSystem) fillEntry(out *fuse.EntryOut, dir tree.ID, attr *tree.Attr) {
	attrLife, nameLife := f.attrLife(attr.ID), f.nameLife(dir)
	if inSinceView(dir) {
		nameLife = briefly
	} else if attrLife == 0 && attr.ID != extrasDir {
		nameLife = 0
	}
	out.NodeId = uint64(attr.ID)
	out.SetEntryTimeout(nameLife)
	out.SetAttrTimeout(attrLife)
	f.fillAttr(&out.Attr, attr)
}

func (f *fileSystem) fillAttr(out *fuse.Attr, attr *tree.Attr) {
	allocated := attr.Allocated
	if f.sparse == nil {
		allocated = attr.Size // tar --sparse takes a file with no blocks for one hole
	}
	*out = fuse.Attr{
		Ino:    inodeNumber(attr.ID),
		Size:   uint64(attr.Size),
		Blocks: (uint64(allocated) + 511) / 512,
		Mode:   unixmode.To(attr.Mode),
		Nlink:  attr.Links,
		Owner:  fuse.Owner{Uid: attr.UID, Gid: attr.GID},
		Rdev:   attr.Device,
	}
	if attr.Mode.IsRegular() {
		out.Blksize = fileBlockSize
	}
	if f.options.UID != nil {
		out.Uid = *f.options.UID
	}
	if f.options.GID != nil {
		out.Gid = *f.options.GID
	}
	out.Atime, out.Atimensec = splitTime(attr.Atime)
	out.Mtime, out.Mtimensec = splitTime(attr.Mtime)
	out.Ctime, out.Ctimensec = splitTime(attr.Ctime)
}

func splitTime(t time.Time) (seconds uint64, nanoseconds uint32) {
	if t.IsZero() {
		return 0, 0
	}
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

func (f *fileSystem) answerEntry(out *fuse.EntryOut, dir tree.ID, attr tree.Attr, err error) fuse.Status {
	if err == nil {
		f.fillEntry(out, dir, &attr)
	}
	return f.errno(err)
}

func (f *fileSystem) answerAttr(out *fuse.AttrOut, attr tree.Attr, err error) fuse.Status {
	if err == nil {
		out.SetTimeout(f.attrLife(attr.ID))
		f.fillAttr(&out.Attr, &attr)
	}
	return f.errno(err)
}

func (f *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if len(name) > tree.MaxName {
		return fuse.Status(syscall.ENAMETOOLONG)
	}
	dir := subject(in)
	attr, err := f.treeOf(dir).Lookup(dir, name)
	if err != nil && errnoOf(err) == syscall.ENOENT {
		// A stored file of that name comes first, so that no data is ever hidden.
		if dir != tree.Root || name != extrasName {
			out.SetEntryTimeout(f.nameLife(dir)) // node 0 says that the name is missing
			return fuse.OK
		}
		attr, err = f.extras.Stat(extrasDir)
	}
	return f.answerEntry(out, dir, attr, err)
}

func (f *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	id := subject(&in.InHeader)
	attr, err := f.treeOf(id).Stat(id)
	if err != nil && errnoOf(err) == syscall.ENOENT {
		return fuse.Status(syscall.ESTALE) // has the kernel look the path up again
	}
	return f.answerAttr(out, attr, err)
}

func (f *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	id := subject(&in.InHeader)
	if !f.writable(id) {
		return fuse.EROFS
	}
	change := attrChange(in)
	if change.Size != nil {
		f.pages.claimAndWait(id)
	}
	if in.Valid&fuse.FATTR_KILL_SUIDGID != 0 && change.Mode == nil {
		var err error
		if change.Mode, err = f.unprivilegedMode(id); err != nil {
			return f.errno(err)
		}
	}
	if change == (tree.AttrChange{}) {
		attr, err := f.tree.Stat(id)
		return f.answerAttr(out, attr, err)
	}
	attr, err := f.writer.SetAttr(id, change)
	return f.answerAttr(out, attr, err)
}

func attrChange(in *fuse.SetAttrIn) (change tree.AttrChange) {
	if mode, ok := in.GetMode(); ok {
		change.Mode = new(unixmode.From(mode))
	}
	if uid, ok := in.GetUID(); ok {
		change.UID = new(uid)
	}
	if gid, ok := in.GetGID(); ok {
		change.GID = new(gid)
	}
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
	}
	if atime, ok := in.GetATime(); ok {
		change.Atime = new(atime)
	}
	if mtime, ok := in.GetMTime(); ok {
		change.Mtime = new(mtime)
	}
	return change
}

// unprivilegedMode returns a file's mode without set-user-ID and set-group-ID, or
// nil if that is no change.
func (f *fileSystem) unprivilegedMode(id tree.ID) (*fs.FileMode, error) {
	attr, err := f.tree.Stat(id)
	mode := attr.Mode &^ fs.ModeSetuid
	if mode&syscall.S_IXGRP != 0 {
		mode &^= fs.ModeSetgid
	}
	if err != nil || mode == attr.Mode {
		return nil, err
	}
	return new(mode &^ fs.ModeType), nil
}

// dropPrivileges clears those bits before an unprivileged user changes a file.
func (f *fileSystem) dropPrivileges(id tree.ID) error {
	mode, err := f.unprivilegedMode(id)
	if mode != nil {
		_, err = f.writer.SetAttr(id, tree.AttrChange{Mode: mode})
		f.conn.DropAttributes(uint64(id))
	}
	return err
}

func (f *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	id, target := subject(in), make([]byte, syscall.PathMax)
	n, err := f.treeOf(id).ReadAt(id, target, 0)
	if n == len(target) {
		return nil, fuse.Status(syscall.ENAMETOOLONG)
	}
	return target[:n], f.errno(err)
}
