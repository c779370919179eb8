package fsengine

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/tree"
)

const (
	// maxXattr bounds one value, and the list of a file's names.
	maxXattr = 64 << 10
	// stampXattr is never listed, so that copying tools do not try to set it.
	stampXattr = "user.seqfs.stamp"
)

func (v *volume) xattr(file *fsrecord.Inode, name string, r *record) error {
	if name == "" || len(name) > tree.MaxName {
		return syscall.ERANGE
	} else if file.XattrNames == 0 {
		return syscall.ENODATA
	}
	row, err := v.index.Get(fsindex.Xattrs, v.xattrKey(file.ID, bytesOf(name)))
	if err != nil {
		return err
	} else if row.X == 0 {
		return syscall.ENODATA
	}
	if err = v.readRecord(int64(row.X), file.ID, r); err == nil && string(r.XattrName) != name {
		return syscall.EINVAL // two names with one hash
	}
	return err
}

// xattrs visits the record of each extended attribute, with the error of reading it.
func (v *volume) xattrs(file *fsrecord.Inode, visit func(*record, error) error) (failure error) {
	if file.XattrNames == 0 {
		return nil
	}
	var r record
	err := v.scanOf(fsindex.Xattrs, file.ID, 0, func(c *fsindex.Cursor) bool {
		failure = visit(&r, v.readRecord(int64(c.X), file.ID, &r))
		return failure == nil
	})
	return errors.Join(failure, err)
}

func (v *volume) xattrValue(r *record) ([]byte, error) {
	value := make([]byte, r.Stored)
	if err := v.readValue(r, 0, value); err != nil {
		return nil, err
	}
	return value, nil
}

// Xattr implements [tree.XattrReader].
func (e *Engine) Xattr(id tree.ID, name string) (value []byte, err error) {
	err = e.viewFile(id, func(v *volume, file record) error {
		if name == stampXattr && file.Stamp != 0 {
			value = []byte(formatTime(file.Stamp))
			return nil
		}
		var r record
		if err = v.xattr(&file.Inode, name, &r); err == nil {
			value, err = v.xattrValue(&r)
		}
		return err
	})
	return value, err
}

// XattrNames implements [tree.XattrReader].
func (e *Engine) XattrNames(id tree.ID) (names []string, err error) {
	err = e.viewFile(id, func(v *volume, file record) error {
		return v.xattrs(&file.Inode, func(r *record, err error) error {
			names = append(names, string(r.XattrName))
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	return names, nil
}

// SetXattr implements [tree.XattrWriter].
func (e *Engine) SetXattr(id tree.ID, name string, value []byte, mode tree.XattrMode) error {
	if len(value) > maxXattr {
		return syscall.E2BIG
	} else if strings.IndexByte(name, 0) >= 0 {
		return syscall.EINVAL
	}
	return e.changeXattr(id, name, func(s *step, existed bool) error {
		if existed && mode == tree.XattrCreate {
			return syscall.EEXIST
		} else if !existed && mode == tree.XattrReplace {
			return syscall.ENODATA
		}
		s.Flags, s.value = fsrecord.SetsXattr, value
		s.XattrNames, s.XattrValues = s.XattrNames+int64(len(name))+1, s.XattrValues+int64(len(value))
		if s.XattrNames > maxXattr {
			return syscall.ENOSPC
		}
		return nil
	})
}

// RemoveXattr implements [tree.XattrWriter].
func (e *Engine) RemoveXattr(id tree.ID, name string) error {
	return e.changeXattr(id, name, func(s *step, existed bool) error {
		if s.Flags = fsrecord.DropsXattr; !existed {
			return syscall.ENODATA
		}
		return nil
	})
}

// changeXattr hands finish a step from which the old value has been taken away.
func (e *Engine) changeXattr(id tree.ID, name string, finish func(s *step, existed bool) error) error {
	return e.change(func(v *volume) error {
		if name == stampXattr && v.appendOnly {
			return syscall.EPERM
		}
		inode, err := v.inode(uint64(id))
		if err != nil {
			return err
		}
		var old record
		if err = v.xattr(&inode, name, &old); err != nil && !errors.Is(err, syscall.ENODATA) {
			return err
		}
		s := v.edit(inode)
		if s.XattrName = bytesOf(name); err == nil {
			s.XattrNames, s.XattrValues = s.XattrNames-int64(len(name))-1, s.XattrValues-old.Stored
		}
		if err := finish(s, err == nil); err != nil {
			return err
		}
		return v.commit(s.Has(fsrecord.DropsXattr))
	})
}
