package fsengine

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strings"
	"syscall"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

const maxTarget = 4095

// slot finds a name that is about to change, in a directory that still exists. It sets lastDir.
func (v *volume) slot(dir uint64, name string) (entry, error) {
	if v.lastDir.ID != dir || dir == 0 {
		inode, err := v.inode(dir)
		if err != nil {
			return entry{}, err
		}
		v.lastDir = inode
	}
	switch {
	case !v.lastDir.IsDir():
		return entry{}, syscall.ENOTDIR
	case v.lastDir.Links == 0:
		return entry{}, syscall.ENOENT
	case !fsrecord.ValidName(name):
		return entry{}, syscall.EINVAL
	}
	found, err := v.find(dir, name)
	if err != nil || found.target == 0 {
		return found, err
	}
	_, stored, err := v.index.GetEntry(fsindex.Key{A: dir, B: found.Serial})
	if err == nil && !bytes.Equal(stored, found.Name.Name) {
		err = fmt.Errorf("the name has the same hash as %q; choose another: %w", stored, syscall.EINVAL)
	}
	return found, err
}

func (v *volume) freeSlot(dir uint64, name string) (entry, error) {
	found, err := v.slot(dir, name)
	if err == nil && found.target != 0 {
		err = syscall.EEXIST
	}
	return found, err
}

func (v *volume) takenSlot(dir uint64, name string) (entry, error) {
	found, err := v.slot(dir, name)
	if err == nil && found.target == 0 {
		err = syscall.ENOENT
	}
	return found, err
}

// newInode checks the description of a file and turns it into attributes.
func (v *volume) newInode(file *tree.NewFile) (fsrecord.Inode, error) {
	inode := fsrecord.Inode{Mode: unixmode.To(file.Mode), Links: 1, UID: file.UID, GID: file.GID, Atime: v.op.clock, Mtime: v.op.clock}
	if !file.Atime.IsZero() {
		inode.Atime = fsrecord.TimeOf(file.Atime)
	}
	if !file.Mtime.IsZero() {
		inode.Mtime = fsrecord.TimeOf(file.Mtime)
	}
	switch inode.Type() {
	case syscall.S_IFDIR:
		inode.Links = 2
	case syscall.S_IFCHR, syscall.S_IFBLK:
		inode.Device = file.Device
	case syscall.S_IFLNK:
		if file.Target == "" {
			return inode, syscall.ENOENT
		} else if len(file.Target) > maxTarget {
			return inode, syscall.ENAMETOOLONG
		} else if strings.IndexByte(file.Target, 0) >= 0 {
			return inode, syscall.EINVAL
		}
		inode.Size, inode.Allocated = int64(len(file.Target)), int64(len(file.Target))
	}
	if !fsrecord.ValidType(inode.Mode) {
		return inode, syscall.EINVAL
	}
	v.stamp(&inode)
	return inode, nil
}

func (v *volume) stamp(inode *fsrecord.Inode) {
	if v.appendOnly && !inode.IsDir() {
		inode.Stamp = v.op.time
	}
}

// countSubdirectories adds the step that a directory's link count needs.
func (v *volume) countSubdirectories(dir uint64, change int) error {
	if change == 0 {
		return nil
	}
	inode, err := v.inode(dir)
	if err != nil {
		return err
	} else if change > 0 && inode.Links == math.MaxUint32 {
		return syscall.EMLINK
	}
	s := v.edit(inode)
	s.Links, s.Mtime = uint32(max(int64(s.Links)+int64(change), 2)), s.Ctime
	return nil
}

// commitAttr commits, and returns the attributes that one of the steps gave.
func (v *volume) commitAttr(step int, attr *tree.Attr) error {
	if err := v.commit(false); err != nil {
		return err
	}
	*attr = attrOf(&v.op.steps[step].Inode)
	return nil
}

// Create implements [tree.Writer].
func (e *Engine) Create(dir tree.ID, name string, file tree.NewFile) (attr tree.Attr, err error) {
	err = e.change(func(v *volume) error {
		slot, err := v.freeSlot(uint64(dir), name)
		if err != nil {
			return err
		}
		inode, err := v.newInode(&file)
		if err != nil {
			return err
		}
		inheritGroup(&inode, &v.lastDir)
		s := v.create(inode)
		v.link(s, slot.Dir, s.ID, slot.Name.Name)
		if inode.Type() == syscall.S_IFLNK {
			v.addData(0, bytesOf(file.Target))
		} else if inode.IsDir() {
			if err := v.countSubdirectories(slot.Dir, 1); err != nil {
				return err
			}
		}
		v.op.amendable = true
		return v.commitAttr(0, &attr)
	})
	return attr, err
}

func inheritGroup(inode, dir *fsrecord.Inode) {
	if dir.Mode&syscall.S_ISGID == 0 {
		return
	}
	if inode.GID = dir.GID; inode.IsDir() {
		inode.Mode |= syscall.S_ISGID
	}
}

// CreateUnnamed implements [tree.UnnamedCreator].
func (e *Engine) CreateUnnamed(dir tree.ID, file tree.NewFile) (attr tree.Attr, err error) {
	err = e.change(func(v *volume) error {
		parent, err := v.inode(uint64(dir))
		if err != nil {
			return err
		}
		inode, err := v.newInode(&file)
		if err = errors.Join(err, expectRegular(&inode)); err != nil {
			return err
		}
		inheritGroup(&inode, &parent)
		inode.Links = 0
		e.held.keepRemoved(v.create(inode).ID)
		return v.commitAttr(0, &attr)
	})
	return attr, err
}

// Link implements [tree.Writer].
func (e *Engine) Link(id, dir tree.ID, name string) (attr tree.Attr, err error) {
	err = e.change(func(v *volume) error {
		slot, err := v.freeSlot(uint64(dir), name)
		if err != nil {
			return err
		}
		inode, err := v.inode(uint64(id))
		switch {
		case err != nil:
			return err
		case inode.IsDir():
			return syscall.EPERM
		case inode.Links == 0 && !e.held.isKept(inode.ID):
			return syscall.ENOENT
		case inode.Links == math.MaxUint32:
			return syscall.EMLINK
		}
		s := v.edit(inode)
		if s.Links++; s.Links == 1 {
			v.stamp(&s.Inode)
		}
		v.link(s, slot.Dir, v.newID(), slot.Name.Name)
		return v.commitAttr(0, &attr)
	})
	return attr, err
}

// Remove implements [tree.Writer].
func (e *Engine) Remove(dir tree.ID, name string) error {
	return e.change(func(v *volume) error {
		slot, err := v.takenSlot(uint64(dir), name)
		if err != nil {
			return err
		}
		if err := v.drop(&slot); err != nil {
			return err
		}
		if slot.isDir() {
			if err := v.countSubdirectories(slot.Dir, -1); err != nil {
				return err
			}
		}
		return e.commitDropping(true)
	})
}

// drop adds the step that takes a name from its file.
func (v *volume) drop(slot *entry) error {
	inode, err := v.inode(slot.id())
	if err != nil {
		return err
	}
	links := max(inode.Links, 1) - 1
	if inode.IsDir() {
		empty := true
		if err := v.scanOf(fsindex.Entries, inode.ID, 0, func(*fsindex.Cursor) bool {
			empty = false
			return false
		}); err != nil {
			return err
		} else if !empty {
			return syscall.ENOTEMPTY
		}
		links = 0
	}
	s := v.edit(inode)
	s.Links = links
	v.unlink(s, slot.Name)
	return nil
}

// commitDropping commits an operation whose first step may take a file's last
// name. A mount does not know which files are open, so it keeps them all.
func (e *Engine) commitDropping(deletion bool) error {
	if err := e.v.commit(deletion); err != nil {
		return err
	}
	if first := &e.v.op.steps[0]; e.options.MountPoint != "" && first.Has(fsrecord.HasUnlink) && first.Links == 0 {
		e.held.keepRemoved(first.ID)
	}
	return nil
}

// Rename implements [tree.Writer].
func (e *Engine) Rename(fromDir tree.ID, fromName string, toDir tree.ID, toName string, mode tree.RenameMode) error {
	return e.change(func(v *volume) error {
		from, err := v.takenSlot(uint64(fromDir), fromName)
		if err != nil {
			return err
		}
		to, err := v.slot(uint64(toDir), toName)
		switch {
		case err != nil:
			return err
		case mode == tree.NoReplace && to.target != 0:
			return syscall.EEXIST
		case mode == tree.Exchange && to.target == 0:
			return syscall.ENOENT
		case from.target == to.target:
			return nil
		}
		if err := v.refuseLoop(&from, to.Dir, syscall.EINVAL); err != nil {
			return err
		}
		if mode == tree.Exchange {
			err = v.exchange(&from, &to)
		} else {
			err = v.move(&from, &to)
		}
		if err != nil {
			return err
		}
		return e.commitDropping(false)
	})
}

// refuseLoop refuses to put a directory inside itself.
func (v *volume) refuseLoop(moved *entry, into uint64, refusal error) error {
	for depth := int64(0); moved.isDir() && into > rootID && into != moved.Dir && depth <= v.state.Directories; depth++ {
		if into == moved.id() {
			return refusal
		}
		above, err := v.home(into)
		if err != nil {
			return err
		}
		into = above.Dir
	}
	return nil
}

// move gives the new name the serial of the one that it replaces or, within one
// directory, of the old name, so that a listing under way meets the file once.
func (v *volume) move(from, to *entry) error {
	switch {
	case to.target != 0:
		if err := v.refuseLoop(to, from.Dir, syscall.ENOTEMPTY); err != nil {
			return err
		} else if from.isDir() && !to.isDir() {
			return syscall.ENOTDIR
		} else if !from.isDir() && to.isDir() {
			return syscall.EISDIR
		} else if err := v.drop(to); err != nil {
			return err
		}
	case from.Dir == to.Dir:
		to.Serial = from.Serial
	default:
		to.Serial = v.newID()
	}
	if err := v.relink(from, to); err != nil {
		return err
	}
	return v.recount(from.Dir, -ones(from.isDir()), to.Dir, ones(from.isDir())-ones(to.isDir()))
}

func (v *volume) exchange(from, to *entry) error {
	if err := v.refuseLoop(to, from.Dir, syscall.EINVAL); err != nil {
		return err
	}
	other, err := v.inode(to.id())
	if err != nil {
		return err
	}
	s := v.edit(other)
	v.unlink(s, to.Name)
	other = s.Inode
	if err := v.relink(from, to); err != nil {
		return err
	}
	v.link(v.edit(other), from.Dir, from.Serial, from.Name.Name)
	change := ones(from.isDir()) - ones(to.isDir())
	return v.recount(from.Dir, -change, to.Dir, change)
}

func (v *volume) relink(from, to *entry) error {
	inode, err := v.inode(from.id())
	if err != nil {
		return err
	}
	s := v.edit(inode)
	v.unlink(s, from.Name)
	v.link(s, to.Dir, to.Serial, to.Name.Name)
	return nil
}

func (v *volume) recount(fromDir uint64, fromChange int, toDir uint64, toChange int) error {
	if fromDir == toDir {
		return v.countSubdirectories(fromDir, fromChange+toChange)
	} else if err := v.countSubdirectories(fromDir, fromChange); err != nil {
		return err
	}
	return v.countSubdirectories(toDir, toChange)
}

func ones(set bool) int {
	if set {
		return 1
	}
	return 0
}
