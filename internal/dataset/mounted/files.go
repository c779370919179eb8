package mounted

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/tree"
)

// errChanged makes the kernel look the name up again.
var errChanged = fmt.Errorf("its data changed after it was looked up; try again: %w", syscall.ESTALE)

// file is an open file.
type file struct {
	tree     *Tree
	node     *node
	lease    *lease
	contents *storage.Contents
}

// Open implements [tree.Opener].
func (t *Tree) Open(id tree.ID, flag int) (tree.Handle, error) {
	n, err := t.node(id)
	if err != nil {
		return nil, err
	}
	if flag&syscall.O_ACCMODE != os.O_RDONLY || flag&os.O_TRUNC != 0 {
		return nil, errUnchangeable
	}
	f := &file{tree: t, node: n}
	switch n.kind {
	case segmentFile:
		err = f.openSegment()
	case queryFile:
		err = f.openQuery()
	case itemFile:
		err = f.openItem()
	default:
		err = syscall.EISDIR
	}
	if err != nil {
		if f.lease != nil {
			t.leases.release(f.lease)
		}
		return nil, err
	}
	t.mutex.Lock()
	defer t.mutex.Unlock()
	n.opens++
	return f, nil
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.contents.ReadAt(p, offset)
	if err == io.EOF { //nolint:errorlint // a wrapped EOF is a failure
		err = nil
	}
	return n, err
}

func (f *file) WriteAt([]byte, int64) (int, error) { return 0, syscall.EBADF }
func (f *file) Flush() error                       { return nil }

func (f *file) Close() error {
	f.tree.leases.release(f.lease)
	f.tree.mutex.Lock()
	defer f.tree.mutex.Unlock()
	f.node.opens--
	return nil
}

// ReadAt implements [tree.Tree].
func (t *Tree) ReadAt(id tree.ID, p []byte, offset int64) (int, error) {
	f, err := t.Open(id, os.O_RDONLY)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	return f.ReadAt(p, offset)
}

// add joins a view's data to the lease's contents.
func (t *Tree) add(l *lease, view *storage.View, data []storage.Datum) {
	for _, datum := range data {
		l.digest = (l.digest*31+datum.Checksum)*31 + uint64(datum.Size)
	}
	if t.d.Foreign {
		l.digest += view.Totals.Version
	}
	if view.Totals.Modified.After(l.modified) {
		l.modified = view.Totals.Modified
	}
	l.contents.Add(data)
	view.Data = nil // an open file needs only the places
}

func (f *file) openSegment() (err error) {
	t, n := f.tree, f.node
	f.lease, err = t.leases.get(n.key, nil, func(l *lease) error {
		view, err := t.d.View(storage.Period(n.name), query.Query{})
		if err != nil {
			return err
		}
		l.views, l.contents = []*storage.View{view}, storage.ContentsOf()
		data := view.Data
		if view.Totals.Bytes != n.size { // leave out what was imported since the look-up
			data = slices.DeleteFunc(data, func(d storage.Datum) bool { return d.Shelf() == view.Totals.Segments-1 && d.Offset >= n.covered })
		}
		t.add(l, view, data)
		t.mutex.Lock()
		defer t.mutex.Unlock()
		if l.contents.Size() != n.size || n.digest != 0 && n.digest != l.digest {
			delete(t.totals, storage.Period(n.name))
			return errChanged
		}
		n.digest = l.digest
		return nil
	})
	if err == nil {
		f.contents = f.lease.contents
	}
	return err
}

// runQuery returns a query's data as they are now, or as they were with a version other than 0.
func (t *Tree) runQuery(source string, version uint64) (*lease, error) {
	q, err := t.d.ParseQuery(source)
	if err != nil {
		return nil, err
	}
	var periods []storage.Period
	var current stamp
	survey := func() error {
		if periods, err = t.d.Periods(q); err == nil {
			current, err = t.stampOf(periods...)
			current.digest += q.Fingerprint()
		}
		return err
	}
	if version == 0 && survey() != nil {
		return nil, err
	}
	valid := func(l *lease) bool { return version == 0 && l.stamp.holds(current) || version == l.digest|1 }
	return t.leases.get(key{kind: queryFile, name: source}, valid, func(l *lease) error {
		if version != 0 && survey() != nil {
			return err
		}
		l.stamp, l.contents, l.modified = current, storage.ContentsOf(), t.top.ModTime
		for _, p := range periods {
			view, err := t.d.View(p, q)
			if err != nil {
				return err
			} else if len(view.Data) == 0 {
				view.Close()
				continue
			}
			l.views = append(l.views, view)
			t.add(l, view, view.Data)
		}
		return nil
	})
}

func (t *Tree) lookupQuery(source string) (*node, error) {
	l, err := t.runQuery(source, 0)
	if errors.Is(err, query.ErrInvalid) {
		if !strings.Contains(source, ":") { // some program is probing for a file of its own
			return nil, syscall.ENOENT
		}
		t.d.Warn(err) // an errno cannot say what is wrong
		return nil, fmt.Errorf("%w: %w", err, syscall.EINVAL)
	} else if err != nil {
		return nil, err
	}
	defer t.leases.release(l)
	return t.intern(&node{key: key{kind: queryFile, name: source, version: l.digest | 1}, size: l.contents.Size(), modified: l.modified}), nil
}

func (f *file) openQuery() (err error) {
	if f.lease, err = f.tree.runQuery(f.node.name, f.node.version); err != nil {
		return err
	}
	if f.contents = f.lease.contents; f.lease.digest|1 != f.node.version {
		return errChanged
	}
	return nil
}
