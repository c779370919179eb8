package mounted

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/tree"
)

var errUnchangeable = fmt.Errorf("%w: data enter a dataset by \"filesys import\" and leave it by \"filesys rm --query\", "+
	"or in a mount through .seqfs/import and .seqfs/items", syscall.EPERM)

// writer is a dataset that takes files in "import", and deletions in "items".
type writer struct {
	*Tree
	arrivals sync.Mutex
	byID     map[tree.ID]*incoming
	byName   map[string]*incoming
	serial   uint64
}

func newWriter(t *Tree) *writer {
	t.itemMode = 0o644 // or rm would ask
	return &writer{Tree: t, byID: map[tree.ID]*incoming{}, byName: map[string]*incoming{}}
}

// current reads the config again, which may have changed since the mount began.
func (w *writer) current() (*storage.Dataset, error) {
	d, err := storage.Open(w.d.Path, nil)
	if err != nil {
		return nil, err
	}
	d.Now, d.Warn = w.d.Now, w.d.Warn
	return d, nil
}

// delete removes the first datum of a period that pick selects.
func (w *writer) delete(p storage.Period, pick func(storage.Datum) bool) error {
	d, err := w.current()
	if err != nil {
		return err
	}
	session, err := d.Begin(false)
	if err != nil {
		return err
	}
	defer w.changed()
	found := false
	err = session.Delete(p, query.Query{}, func(d storage.Datum) bool {
		picked := !found && pick(d)
		found = found || picked
		return picked
	})
	if err = errors.Join(err, session.Settle()); err == nil && !found {
		return syscall.ENOENT
	}
	return err
}

// changed makes the mount's own changes show at once, whatever the files' times say.
func (w *writer) changed() {
	w.leases.dropAll()
	w.mutex.Lock()
	defer w.mutex.Unlock()
	for p, known := range w.totals {
		if !known.stamp.doubtful.IsZero() {
			delete(w.totals, p)
		}
	}
}

func (w *writer) Remove(dir tree.ID, name string) error {
	parent, err := w.node(dir)
	if err != nil {
		return err
	}
	switch parent.kind {
	case importDir:
		return w.withdraw(name)
	case periodDir:
		return w.removeItem(parent, name)
	case itemsDir:
		return w.removeEmptied(dir, name)
	}
	return errUnchangeable
}

func (w *writer) removeItem(parent *node, name string) error {
	l, err := w.itemsOf(parent.name)
	if err != nil {
		return err
	}
	defer w.leases.release(l)
	wanted, ok := l.items.find(name)
	if !ok {
		return syscall.ENOENT
	}
	p, digest := storage.Period(parent.name), digestOf(wanted)
	err = w.delete(p, func(d storage.Datum) bool { return d.Offset == wanted.Offset && digestOf(d) == digest })
	if errors.Is(err, syscall.ENOENT) { // a repack has just moved it
		return w.delete(p, func(d storage.Datum) bool { return digestOf(d) == digest })
	}
	return err
}

// removeEmptied lets "rm -r" finish. The directory itself goes with the next repack.
func (w *writer) removeEmptied(dir tree.ID, name string) error {
	attr, err := w.Lookup(dir, name)
	if err != nil {
		return err
	}
	var refusal error
	err = w.List(attr.ID, 0, func(tree.Entry) bool { refusal = syscall.ENOTEMPTY; return false })
	return errors.Join(err, refusal)
}

func (w *writer) Link(tree.ID, tree.ID, string) (tree.Attr, error) {
	return tree.Attr{}, errUnchangeable
}

func (w *writer) WriteAt(tree.ID, []byte, int64) (int, error) { return 0, errUnchangeable }

// Sync has nothing to do, since each import and deletion is durable when it returns.
func (w *writer) Sync() error { return nil }
