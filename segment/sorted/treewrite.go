package sorted

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// writableTree is a segment's tree with its names and files open to change.
type writableTree struct {
	*keyTree
	stopSyncing func()
	// These two are guarded by keyTree.mu.
	drafts     map[*node]bool // those not yet stored
	draftBytes int64          // about how much they hold
}

var (
	_ tree.Writer = (*writableTree)(nil)
	_ tree.Putter = (*writableTree)(nil)
	_ tree.Opener = (*writableTree)(nil)
)

// change runs one operation. Readers wait for it, but not for the compaction that it may call for.
func (t *writableTree) change(operation func() error) error {
	s := t.segment
	s.writing.Lock()
	defer s.writing.Unlock()
	t.mu.Lock()
	err := operation()
	t.mu.Unlock()
	if err == nil {
		s.compactIfDue()
	}
	return err
}

// changeNames commits records that add or remove keys.
func (t *writableTree) changeNames(records ...sortedfile.Record) error {
	s := t.segment
	if err := s.commit(records...); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gen.Delta.Root.Mtime = time.Now()
	return nil
}

// newKeyOf is keyOf for a name that need not exist.
func (t *writableTree) newKeyOf(dir tree.ID, name string) ([]byte, error) {
	key, err := t.keyOf(dir, name)
	if errors.Is(err, ErrNotFound) {
		err = fmt.Errorf("%q is the name of no key (%w); the key with these bytes is named %q", name, syscall.EINVAL, keyname.Encode(name))
	}
	return key, err
}

// stored returns a copy of a key's record, or nil. A large value stays on disk, and
// can be read for as long as the operation lasts.
func (t *writableTree) stored(key []byte) (record *sortedfile.Record, err error) {
	err = t.segment.find(key, func(r *sortedfile.Record) error {
		clone := r.Clone()
		record = &clone
		return nil
	})
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return record, err
}

var errFlat = fmt.Errorf("a sorted segment holds only regular files, each with one name, in one directory (%w); use a hashed store for more", syscall.EPERM)

func (t *writableTree) Create(dir tree.ID, name string, file tree.NewFile) (tree.Attr, error) {
	return t.put(dir, name, file, nil, false)
}

func (t *writableTree) Put(dir tree.ID, name string, file tree.NewFile, contents io.Reader) (tree.Attr, error) {
	var value bytes.Buffer
	if contents != nil {
		if _, err := value.ReadFrom(io.LimitReader(contents, MaxValue+1)); err != nil {
			return tree.Attr{}, err
		}
	}
	return t.put(dir, name, file, value.Bytes(), true)
}

func (t *writableTree) put(dir tree.ID, name string, file tree.NewFile, value []byte, replace bool) (attr tree.Attr, err error) {
	if !file.Mode.IsRegular() {
		return attr, errFlat
	}
	attrs := sortedfile.Attrs{Mtime: file.Mtime, Owned: true, Mode: file.Mode, UID: file.UID, GID: file.GID}
	if attrs.Mtime.IsZero() {
		attrs.Mtime = time.Now()
	}
	err = t.change(func() error {
		key, err := t.newKeyOf(dir, name)
		if err = errors.Join(err, checkSizes(key, int64(len(value)))); err != nil {
			return err
		}
		if !replace {
			if exists, err := t.segment.Has(key); err != nil {
				return err
			} else if exists {
				return syscall.EEXIST
			}
			if root, _ := t.stat(tree.Root); root.Mode&fs.ModeSetgid != 0 {
				attrs.GID = root.GID
			}
		}
		old := t.keepIfOpen(key)
		if err := t.changeNames(sortedfile.NewRecord(key, attrs.Append(nil), value)); err != nil {
			return err
		}
		t.unlink(key, old)
		id, _ := t.nodes.of(key, false)
		attr = attrOf(id, attrs, int64(len(value)))
		return nil
	})
	return attr, err
}

func (t *writableTree) Link(tree.ID, tree.ID, string) (tree.Attr, error) { return tree.Attr{}, errFlat }

// keepIfOpen returns the node of a key that is about to go, with its value in memory if it is open.
func (t *writableTree) keepIfOpen(key []byte) *node {
	n := t.nodes.find(key)
	if n != nil && n.opens > 0 {
		_, _ = t.draftOf(n.id, MaxValue) // a damaged value must still be removable
	}
	return n
}

func (t *writableTree) unlink(key []byte, n *node) {
	if t.nodes.assign(key, nil); n != nil {
		n.removed = true
		if delete(t.drafts, n); n.opens == 0 {
			n.draft = nil
			t.nodes.forget(n.id)
		}
	}
}

func (t *writableTree) Remove(dir tree.ID, name string) error {
	return t.change(func() error {
		key, err := t.keyOf(dir, name)
		if err == nil {
			err = t.segment.find(key, func(*sortedfile.Record) error { return nil })
		}
		if err != nil {
			return err
		}
		n := t.keepIfOpen(key)
		if err := t.changeNames(sortedfile.Record{Key: key}); err != nil {
			return err
		}
		t.unlink(key, n)
		return nil
	})
}

func (t *writableTree) Rename(fromDir tree.ID, fromName string, toDir tree.ID, toName string, mode tree.RenameMode) error {
	return t.change(func() error {
		from, err := t.keyOf(fromDir, fromName)
		if err != nil {
			return err
		}
		to, err := t.newKeyOf(toDir, toName)
		if err != nil {
			return err
		}
		return t.rename(from, to, mode)
	})
}

func (t *writableTree) rename(from, to []byte, mode tree.RenameMode) error {
	moving, replaced := t.nodes.find(from), t.nodes.find(to)
	// A save by rename must not put an empty file in place of the old one.
	if err := errors.Join(t.store(moving), t.store(replaced)); err != nil {
		return err
	}
	source, err := t.stored(from)
	if err != nil {
		return err
	}
	target, err := t.stored(to)
	switch {
	case err != nil:
		return err
	case source == nil || target == nil && mode == tree.Exchange:
		return ErrNotFound
	case target != nil && mode == tree.NoReplace:
		return syscall.EEXIST
	case bytes.Equal(from, to):
		return nil
	case mode != tree.Exchange:
		t.keepIfOpen(to)
		target = &sortedfile.Record{}
	}
	source.Key, target.Key = to, from
	if err := t.changeNames(*source, *target); err != nil {
		return err
	}
	if mode != tree.Exchange {
		t.unlink(to, replaced)
		replaced = nil
	}
	t.nodes.assign(from, replaced)
	t.nodes.assign(to, moving)
	return nil
}

func (t *writableTree) SetAttr(id tree.ID, change tree.AttrChange) (attr tree.Attr, err error) {
	err = t.change(func() error {
		if id == tree.Root {
			err = t.setRoot(change)
		} else {
			err = t.setFile(id, change)
		}
		if err == nil {
			attr, err = t.stat(id)
		}
		return err
	})
	return attr, err
}

func applyChange(a *sortedfile.Attrs, change tree.AttrChange) {
	if change.Mode != nil {
		a.Mode = *change.Mode &^ fs.ModeType
	}
	if change.UID != nil {
		a.UID = *change.UID
	}
	if change.GID != nil {
		a.GID = *change.GID
	}
	if change.Mtime != nil {
		a.Mtime = *change.Mtime
	} else if change.Size != nil {
		a.Mtime = time.Now()
	}
}

func (t *writableTree) setRoot(change tree.AttrChange) error {
	s := t.segment
	if change.Size != nil {
		return syscall.EISDIR
	} else if err := s.beginWrite(); err != nil {
		return err
	}
	s.mu.Lock()
	applyChange(&s.gen.Delta.Root, change)
	s.mu.Unlock()
	return s.sync(true)
}

func (t *writableTree) setFile(id tree.ID, change tree.AttrChange) error {
	n := t.nodes.get(id)
	if n != nil && n.draft == nil && !n.removed && change.Size == nil {
		record, err := t.stored([]byte(n.key))
		if record == nil {
			return cmp.Or(err, ErrNotFound)
		}
		attrs := t.attrsOf(record)
		applyChange(&attrs, change)
		record.Attrs = attrs.Append(nil)
		return t.segment.commit(*record)
	}
	keep := int64(MaxValue)
	if change.Size != nil {
		if keep = *change.Size; keep < 0 {
			return syscall.EINVAL
		}
	}
	n, err := t.edit(id, keep)
	if err != nil {
		return err
	}
	if applyChange(&n.draft.attrs, change); change.Size != nil {
		t.resize(n.draft, keep)
	}
	if n.opens > 0 {
		return nil // the file is stored whole when it is closed
	}
	return t.store(n)
}

// Compact compacts the segment while it serves.
func (t *writableTree) Compact(ctx context.Context, options maint.Options) (maint.Report, error) {
	if err := t.Sync(); err != nil {
		return maint.Report{}, err
	}
	return t.segment.compactJob(ctx, options)
}

func (t *writableTree) Sync() error {
	if err := t.change(func() error { return t.storeAll(nil) }); err != nil {
		return errors.Join(err, t.segment.Sync())
	}
	return t.segment.Sync()
}

func (t *writableTree) Close() error {
	t.stopSyncing()
	return errors.Join(t.change(func() error { return t.storeAll(nil) }), t.segment.Close())
}
