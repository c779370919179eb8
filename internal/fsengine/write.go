package fsengine

import (
	"syscall"

	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

// maxWrite is the most that one operation writes. Longer writes take several.
const maxWrite = 1 << 30

func (v *volume) regular(id tree.ID) (fsrecord.Inode, error) {
	inode, err := v.inode(uint64(id))
	if err == nil {
		err = expectRegular(&inode)
	}
	return inode, err
}

func expectRegular(inode *fsrecord.Inode) error {
	if inode.IsDir() {
		return syscall.EISDIR
	} else if !inode.IsRegular() {
		return syscall.EINVAL
	}
	return nil
}

func checkRange(offset, length int64) error {
	if offset < 0 || length < 0 {
		return syscall.EINVAL
	} else if offset+length < 0 {
		return syscall.EFBIG
	}
	return nil
}

// WriteAt implements [tree.Writer].
func (e *Engine) WriteAt(id tree.ID, contents []byte, offset int64) (int, error) {
	_, n, err := e.write(id, contents, offset, e.appendOnly && e.held.isBeingCreated(uint64(id)))
	return n, err
}

// atEnd stands for the file's size as an offset.
const atEnd = -1 << 63

// write returns the offset past what it wrote. creator lifts an append-only store's rule.
func (e *Engine) write(id tree.ID, contents []byte, offset int64, creator bool) (end int64, n int, err error) {
	for err == nil && n < len(contents) {
		part := contents[n:min(len(contents), n+maxWrite)]
		err = e.change(func(v *volume) error {
			inode, err := v.regular(id)
			if err != nil {
				return err
			}
			if offset == atEnd {
				offset = inode.Size
			}
			if err := checkRange(offset, int64(len(part))); err != nil {
				return err
			}
			if v.appendOnly && !creator {
				if offset != inode.Size {
					return syscall.EPERM
				} else if err := v.expectLast(&inode); err != nil {
					return err
				}
			}
			s := v.edit(inode)
			if err := v.cut(s, fsrecord.Range{Offset: offset, Length: int64(len(part))}); err != nil {
				return err
			}
			s.Size, s.Allocated, s.Mtime = max(s.Size, offset+int64(len(part))), s.Allocated+int64(len(part)), s.Ctime
			v.stamp(&s.Inode)
			v.op.amendable = !s.Has(fsrecord.HasCut)
			v.addData(offset, part)
			return v.commit(false)
		})
		if err == nil {
			n, offset = n+len(part), offset+int64(len(part))
		}
	}
	return offset, n, err
}

// cut makes a step drop whatever its file holds in a range.
func (v *volume) cut(s *step, within fsrecord.Range) error {
	dropped, err := v.allocatedIn(&s.Inode, within)
	if err != nil || dropped == 0 {
		return err
	}
	if s.Allocated -= dropped; s.Allocated == 0 {
		s.Content = v.newID()
	} else {
		s.Flags, s.Cut = s.Flags|fsrecord.HasCut, within
	}
	return nil
}

// SetAttr implements [tree.Writer].
func (e *Engine) SetAttr(id tree.ID, change tree.AttrChange) (attr tree.Attr, err error) {
	err = e.change(func(v *volume) error {
		inode, err := v.inode(uint64(id))
		if err != nil {
			return err
		}
		s := v.edit(inode)
		if change.Size != nil {
			if err := e.resize(s, *change.Size); err != nil {
				return err
			}
		}
		setAttrs(&s.Inode, &change)
		v.op.amendable = !s.Has(fsrecord.HasCut)
		if err := v.commit(s.Size < inode.Size); err != nil {
			return err
		}
		attr = attrOf(&s.Inode)
		return nil
	})
	return attr, err
}

func setAttrs(inode *fsrecord.Inode, change *tree.AttrChange) {
	if change.Mode != nil {
		inode.Mode = inode.Type() | unixmode.To(*change.Mode)&^syscall.S_IFMT
	}
	if change.UID != nil {
		inode.UID = *change.UID
	}
	if change.GID != nil {
		inode.GID = *change.GID
	}
	if change.Atime != nil {
		inode.Atime = fsrecord.TimeOf(*change.Atime)
	}
	if change.Mtime != nil {
		inode.Mtime = fsrecord.TimeOf(*change.Mtime)
	}
	if change.Ctime != nil {
		inode.Ctime = fsrecord.TimeOf(*change.Ctime)
	}
}

func (e *Engine) resize(s *step, size int64) error {
	if err := expectRegular(&s.Inode); err != nil {
		return err
	} else if size < 0 {
		return syscall.EINVAL
	}
	if size != s.Size {
		if e.appendOnly && !e.held.mayResize(s.ID) {
			return syscall.EPERM
		}
		e.v.stamp(&s.Inode)
	}
	err := e.v.cut(s, fsrecord.Range{Offset: size, Length: s.Size - size})
	s.Size, s.Mtime = size, s.Ctime
	return err
}

// Allocate implements [tree.Allocator]. Room is reserved in the store as a whole,
// and only until it is closed, since a log writes nothing in place.
func (e *Engine) Allocate(id tree.ID, offset, length int64, zero, keepSize bool) error {
	return e.change(func(v *volume) error {
		inode, err := v.regular(id)
		if err != nil {
			return err
		} else if err := checkRange(offset, length); err != nil {
			return err
		}
		within := fsrecord.Range{Offset: offset, Length: length}
		grows := !keepSize && within.End() > inode.Size
		if e.appendOnly && (zero || grows) && !e.held.mayResize(inode.ID) {
			return syscall.EPERM
		}
		s := v.edit(inode)
		if zero {
			err = v.cut(s, within)
		} else if present, countErr := v.allocatedIn(&inode, within); countErr != nil {
			err = countErr
		} else {
			err = v.log.Promise(length - present)
		}
		if err != nil || !zero && !grows {
			return err
		}
		if s.Mtime = s.Ctime; grows {
			s.Size = within.End()
		}
		v.stamp(&s.Inode)
		return v.commit(zero && !grows)
	})
}
