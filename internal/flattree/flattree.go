// Package flattree shows a kvseq or an archive as one read-only directory, with a
// file for the last record of each key. A file's ID is its record's offset.
package flattree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/tree"
)

// record is an entry or an element.
type record struct {
	at, next int64
	key      string
	size     int64
	stored   int64
	deleted  bool
	time     time.Time // zero if it has none of its own
}

func (r record) name() string { return keyname.Encode(r.key) }

// source is a container file.
type source interface {
	// records yields from an offset on. For damage it yields the lost range with
	// the error, and goes on.
	records(from int64) iter.Seq2[record, error]
	at(offset int64) (record, error)
	contents(offset int64) (io.ReaderAt, error)
	// refresh catches up with the writer.
	refresh() (state, error)
	io.Closer
}

type state struct {
	end int64
	// edits changes whenever anything before end has.
	edits int64
	// count is the number of records, or 0 if that is not known.
	count int64
}

// Tree is a container as a [tree.Tree].
type Tree struct {
	path   string
	source source
	warn   func(error)

	mu    sync.RWMutex
	names *names
	file  disk.Info
	// since is the time of records that have none: the file's when they were indexed.
	since time.Time
}

func newTree(path string, from source, warn func(error)) (*Tree, error) {
	if warn == nil {
		warn = func(error) {}
	}
	t := &Tree{path: path, source: from, warn: warn}
	if _, err := t.catchUp(); err != nil {
		return nil, errors.Join(err, from.Close())
	}
	return t, nil
}

func (t *Tree) attr(r record) tree.Attr {
	if r.time.IsZero() {
		r.time = t.since
	}
	return tree.Attr{
		ID: tree.ID(r.at), Mode: t.file.Mode.Perm() & 0o444, Links: 1, UID: t.file.UID, GID: t.file.GID,
		Size: r.size, Allocated: r.size, Atime: r.time, Mtime: r.time, Ctime: r.time,
	}
}

func checkDir(dir tree.ID) error {
	if dir != tree.Root {
		return syscall.ENOTDIR
	}
	return nil
}

// Lookup implements [tree.Tree].
func (t *Tree) Lookup(dir tree.ID, name string) (tree.Attr, error) {
	if err := checkDir(dir); err != nil {
		return tree.Attr{}, err
	} else if len(name) > tree.MaxName {
		return tree.Attr{}, syscall.ENAMETOOLONG
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	r, found, err := t.names.find(name)
	if err == nil {
		err = t.names.doubt(r)
	}
	if err != nil {
		return tree.Attr{}, err
	} else if !found || r.deleted {
		return tree.Attr{}, syscall.ENOENT
	}
	return t.attr(r), nil
}

// Stat implements [tree.Tree].
func (t *Tree) Stat(id tree.ID) (tree.Attr, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if id == tree.Root {
		root := t.attr(record{at: int64(tree.Root), time: t.file.ModTime})
		root.Mode, root.Links = fs.ModeDir|root.Mode|root.Mode>>2, 2
		return root, nil
	}
	r, err := t.source.at(int64(id))
	if err != nil {
		return tree.Attr{}, err
	}
	return t.attr(r), nil
}

// List implements [tree.Tree], in the order of the file. Where damage hides
// records, it lists the others and then fails.
func (t *Tree) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	if err := checkDir(dir); err != nil {
		return err
	}
	var damage error
	for r, err := range t.source.records(int64(cursor)) {
		if errors.Is(err, tree.ErrDamaged) {
			damage = err
			continue
		} else if err != nil {
			return err
		}
		entry, listed, err := t.entry(r)
		if err != nil {
			return err
		} else if listed && !yield(entry) {
			return nil
		}
	}
	if damage != nil {
		return damage
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.names.damage // which a listing that was resumed after it has not met
}

func (t *Tree) entry(r record) (entry tree.Entry, listed bool, err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if r.deleted || r.at >= t.names.end {
		return entry, false, nil
	}
	entry = tree.Entry{Name: r.name(), Cursor: uint64(r.next), Attr: t.attr(r), Err: t.names.doubt(r)}
	if entry.Err != nil {
		entry.Attr = tree.Attr{ID: entry.Attr.ID}
	}
	if !t.names.repeats {
		return entry, true, nil
	}
	last, _, err := t.names.table.Get([]byte(entry.Name))
	return entry, last == r.at, err
}

// ReadAt implements [tree.Tree].
func (t *Tree) ReadAt(id tree.ID, p []byte, offset int64) (int, error) {
	if id == tree.Root {
		return 0, syscall.EISDIR
	}
	contents, err := t.source.contents(int64(id))
	if err != nil {
		return 0, err
	}
	n, err := contents.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// Usage implements [tree.Reporter].
func (t *Tree) Usage() (tree.Usage, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.names.usage, nil
}

// Close implements [tree.Tree].
func (t *Tree) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return errors.Join(t.names.table.Close(), t.source.Close())
}

// missing gives a container's own error for an offset that it lacks a POSIX meaning.
func missing(err, notFound error) error {
	if errors.Is(err, notFound) {
		return fmt.Errorf("%w: %w", err, syscall.ENOENT)
	}
	return err
}
