package sorted

import (
	"bytes"
	"errors"
	"io/fs"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/internal/poll"
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/tree"
)

// OpenTree opens a segment as one directory with a file for each key, whose unsafe
// bytes are percent-encoded in the name. With Options.Write the tree is a
// [tree.Writer] and a [tree.Putter]; without, it is a [tree.Watcher].
func OpenTree(dir string, options Options) (tree.Tree, error) {
	s, err := Open(dir, options)
	if err != nil {
		return nil, err
	}
	t := &keyTree{segment: s, owner: s.gen.Disk, nodes: newNodeTable()}
	if !options.Write {
		return watchedTree{t}, nil
	}
	w := &writableTree{keyTree: t, drafts: map[*node]bool{}}
	w.stopSyncing = poll.Every(s.syncPace(), func() { _ = w.Sync() }) // the next close(2) or fsync reports a failure
	return w, nil
}

// keyTree is the reading half of a segment's tree.
type keyTree struct {
	segment *Segment
	owner   disk.Info // of keys that name none
	nodes   *nodeTable
	cursors cursorLog
	// mu guards the nodes' keys and drafts, and keeps them in step with the segment.
	mu sync.RWMutex
}

type watchedTree struct{ *keyTree }

var (
	_ tree.Watcher   = watchedTree{}
	_ tree.Forgetter = (*keyTree)(nil)
	_ tree.Reporter  = (*keyTree)(nil)
)

func (t watchedTree) Watch(report func(tree.Change)) (stop func()) {
	s := t.segment
	last := s.changes.Load()
	return poll.Every(200*time.Millisecond, func() {
		if s.beginRead() == nil {
			s.mu.RUnlock()
		}
		if now := s.changes.Load(); now != last {
			last = now
			report(tree.Change{})
		}
	})
}

func (t *keyTree) Close() error               { return t.segment.Close() }
func (t *keyTree) Usage() (tree.Usage, error) { return t.segment.Usage() }

func (t *keyTree) Forget(id tree.ID) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	t.nodes.forget(id)
}

// keyOf returns the key that a name stands for.
func (t *keyTree) keyOf(dir tree.ID, name string) ([]byte, error) {
	if dir != tree.Root {
		return nil, syscall.ENOTDIR
	} else if len(name) > tree.MaxName {
		return nil, syscall.ENAMETOOLONG
	}
	if key, ok := keyname.Decode(name); ok {
		return []byte(key), nil
	}
	prefix, ok := keyname.Shortened(name)
	if !ok {
		return nil, ErrNotFound
	}
	var key []byte
	err := t.segment.Scan([]byte(prefix), func(it *Iterator) bool {
		if !bytes.HasPrefix(it.Key(), []byte(prefix)) {
			return false
		} else if keyname.Encode(string(it.Key())) == name {
			key = bytes.Clone(it.Key())
		}
		return key == nil
	})
	if key == nil && err == nil {
		err = ErrNotFound
	}
	return key, err
}

func (t *keyTree) attrsOf(r *sortedfile.Record) sortedfile.Attrs {
	a := sortedfile.DecodeAttrs(r.Attrs)
	if !a.Owned {
		a.Owned, a.Mode, a.UID, a.GID = true, 0o644, t.owner.UID, t.owner.GID
	}
	return a
}

func attrOf(id tree.ID, a sortedfile.Attrs, size int64) tree.Attr {
	return tree.Attr{ID: id, Mode: a.Mode, Links: 1, UID: a.UID, GID: a.GID, Size: size, Allocated: size,
		Atime: a.Mtime, Mtime: a.Mtime, Ctime: a.Mtime}
}

// describeKey gives a stored key its ID. It needs t.mu.
func (t *keyTree) describeKey(r *sortedfile.Record, listing bool) tree.Attr {
	id, n := t.nodes.of(r.Key, listing)
	if n == nil {
		return attrOf(id, t.attrsOf(r), r.Size)
	}
	return t.describe(n, r)
}

// describe needs t.mu. r is the node's stored record, which a draft overrides.
func (t *keyTree) describe(n *node, r *sortedfile.Record) tree.Attr {
	if n.draft == nil {
		return attrOf(n.id, t.attrsOf(r), r.Size)
	}
	attr := attrOf(n.id, n.draft.attrs, int64(len(n.draft.value)))
	if n.removed {
		attr.Links = 0
	}
	return attr
}

func (t *keyTree) Lookup(dir tree.ID, name string) (attr tree.Attr, err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	key, err := t.keyOf(dir, name)
	if err == nil {
		err = t.segment.find(key, func(r *sortedfile.Record) error {
			attr = t.describeKey(r, false)
			return nil
		})
	}
	return attr, err
}

func (t *keyTree) Stat(id tree.ID) (tree.Attr, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.stat(id)
}

func (t *keyTree) stat(id tree.ID) (attr tree.Attr, err error) {
	if id == tree.Root {
		s := t.segment
		s.mu.RLock()
		defer s.mu.RUnlock()
		attr = attrOf(id, s.gen.Delta.Root, 0)
		attr.Mode |= fs.ModeDir
		return attr, nil
	}
	err = t.with(id, t.nodes.peek(id), func(n *node, r *sortedfile.Record) error {
		attr = t.describe(n, r)
		return nil
	})
	return attr, err
}

// with calls use on a file, with its stored record unless it has a draft. It needs t.mu.
func (t *keyTree) with(id tree.ID, n *node, use func(*node, *sortedfile.Record) error) error {
	switch {
	case id == tree.Root:
		return syscall.EISDIR
	case n != nil && n.draft != nil:
		return use(n, nil)
	case n == nil || n.removed:
		return syscall.ESTALE
	}
	return t.segment.find([]byte(n.key), func(r *sortedfile.Record) error { return use(n, r) })
}

func (t *keyTree) ReadAt(id tree.ID, p []byte, offset int64) (done int, err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	err = t.with(id, t.nodes.peek(id), func(n *node, r *sortedfile.Record) (err error) {
		if r == nil {
			draft := sortedfile.NewRecord(nil, nil, n.draft.value)
			r = &draft
		}
		done, err = r.ReadAt(p, offset)
		return err
	})
	return done, err
}

func (t *keyTree) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	if dir != tree.Root {
		return syscall.ENOTDIR
	}
	var start []byte
	if cursor != 0 {
		last, err := t.cursors.key(cursor)
		if err != nil {
			return err
		}
		start = append(last, 0)
	}
	var failure error
	err := t.segment.Scan(start, func(it *Iterator) bool {
		attr, err := t.listed(it)
		if errors.Is(err, ErrNotFound) {
			return true
		}
		failure = err
		return err == nil && yield(tree.Entry{Name: keyname.Encode(string(it.Key())), Cursor: t.cursors.add(it.Key()), Attr: attr})
	})
	return errors.Join(err, failure)
}

// listed describes an iterator's key, which a writer may have changed since it was reached.
func (t *keyTree) listed(it *Iterator) (attr tree.Attr, err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.segment.changes.Load() == it.changes {
		return t.describeKey(it.record, true), nil
	}
	err = t.segment.find(it.Key(), func(r *sortedfile.Record) error {
		attr = t.describeKey(r, true)
		return nil
	})
	return attr, err
}
