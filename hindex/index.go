package hindex

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"sync"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/superblock"
)

const (
	minBuildCells = 1024
	// maxRecent is how many keys beyond the table an index remembers.
	maxRecent = 1 << 16
	// maxRecentKey keeps those from taking much memory.
	maxRecentKey = 512
)

// Index finds the last entry of each key in a kvseq. Its table points only at
// entries before the kvseq's checkpoint, so that no crash or rollback can mislead
// it. Later entries are found all the same, by reading them; [Index.Update] moves
// them into the table. Its methods may be called concurrently.
type Index struct {
	table *Table
	data  *kvseq.File

	mu      sync.Mutex
	covered kvseq.Pointer
	// dataID and keyEdits are those of the kvseq that the table was built from.
	dataID, keyEdits int64
	derived          bool
	// recent has the last entry of each key from covered up to seen, as of edits.
	recent map[string]kvseq.Pointer
	seen   kvseq.Pointer
	edits  int64
}

// Build makes an index of a kvseq, or replaces one, whole or not at all. With 0
// cells it takes twice the number of entries. progress, unless nil, is told how
// many bytes are done. A large table is built in temporary space, as by [New].
func Build(ctx context.Context, path string, data *kvseq.File, layout Layout, progress func(done, total int64)) error {
	old, err := claimOldIndex(path)
	if err != nil {
		return err
	} else if old != nil {
		defer old.Close()
	}
	stats := data.Stats()
	if layout.Cells == 0 {
		layout.Cells = max(minBuildCells, 2*min(stats.Entries, int64(stats.End)/frame.SumSize))
	}
	header, err := layout.newHeader()
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	frame.SetAll(header, []frame.Variable{
		{Name: varDataID, Value: int64(stats.ID)}, {Name: varKeyEdits, Value: stats.KeyEdits},
		{Name: varCovered, Value: int64(kvseq.First)},
	})
	draft, err := container.Draft(path, 0o666, func(file disk.File) error { return writeEmpty(file, header) })
	if err != nil {
		return err
	}
	index, err := OpenIndex(draft, data, Options{Write: true, InRAM: true, evictable: true})
	if err == nil {
		index.table.buckets.Path = path
		err = errors.Join(index.update(ctx, progress), index.Close())
	}
	if err != nil {
		return errors.Join(err, disk.Remove(draft))
	}
	return container.Install(draft, path)
}

// claimOldIndex locks the index at path, if there is one, and refuses any other file.
func claimOldIndex(path string) (disk.File, error) {
	file, err := container.Open(path, true)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if header, err := superblock.Read(file, path); err == nil && header.Expect(path, superblock.Hindex, version) == nil {
		if _, derived := header.Get(varDataID); derived {
			return file, nil
		}
	}
	return nil, errors.Join(fmt.Errorf("%s: %w, and is not the index of a kvseq; choose another name, or remove it first",
		path, fs.ErrExist), file.Close())
}

// OpenIndex opens an index that [Build] made of data, which must stay open as long.
// An index of another file, or of keys that were since replaced, is [ErrStale].
func OpenIndex(path string, data *kvseq.File, options Options) (*Index, error) {
	x := &Index{data: data}
	options.KeyOf = func(pointer int64) ([]byte, error) {
		entry, err := x.entry(pointer)
		return entry.Key, err
	}
	var err error
	if x.table, err = open(path, options); err != nil {
		return nil, err
	}
	x.covered = kvseq.Pointer(x.table.header.Value(varCovered))
	x.dataID, x.derived = x.table.header.Get(varDataID)
	x.keyEdits = x.table.header.Value(varKeyEdits)
	if err = data.Refresh(); err == nil {
		err = x.matches(data.Stats())
	}
	if err != nil {
		return nil, errors.Join(err, x.Close())
	}
	return x, nil
}

func (x *Index) matches(stats kvseq.Stats) error {
	var cause string
	switch {
	case !x.derived || uint64(x.dataID) != stats.ID:
		cause = "it was not made from this file"
	case x.keyEdits != stats.KeyEdits:
		cause = "keys have been replaced since"
	case x.covered < kvseq.First || x.covered > stats.Checkpoint:
		cause = "it covers more than the file has"
	default:
		return nil
	}
	path := x.table.buckets.Path
	return fmt.Errorf("%s: %w: %s; run: fct index %s %s", path, ErrStale, cause, x.data.Path(), path)
}

// entry reads what a cell points at, which another process may only just have added.
func (x *Index) entry(pointer int64) (kvseq.Entry, error) {
	entry, err := x.data.At(kvseq.Pointer(pointer))
	if !errors.Is(err, kvseq.ErrNotFound) {
		return entry, err
	} else if err := x.data.Refresh(); err != nil {
		return kvseq.Entry{}, err
	}
	if entry, err = x.data.At(kvseq.Pointer(pointer)); errors.Is(err, kvseq.ErrNotFound) {
		err = x.table.buckets.Damage(0, fmt.Sprintf("a cell points at %d, outside %s", pointer, x.data.Path()))
	}
	return entry, err
}

// Find returns the last entry with a key. If there is none, or that one is deleted,
// the error is [ErrNotFound].
func (x *Index) Find(key []byte) (kvseq.Entry, error) {
	entry, found, err := x.findRecent(key)
	if err == nil && !found {
		entry, found, err = x.findCovered(key)
	}
	if err != nil {
		return kvseq.Entry{}, err
	} else if !found || entry.Deleted {
		return kvseq.Entry{}, fmt.Errorf("%s: key %q: %w", x.data.Path(), key, ErrNotFound)
	}
	return entry, nil
}

func (x *Index) findCovered(key []byte) (entry kvseq.Entry, found bool, err error) {
	t := x.table
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return entry, false, t.errClosed()
	}
	c := t.cursor()
	at, err := c.search(t.hash(key), func(pointer int64) (_ bool, err error) {
		entry, err = x.entry(pointer)
		return err == nil && bytes.Equal(entry.Key, key), err
	})
	return entry, at.found, err
}

func (x *Index) findRecent(key []byte) (last kvseq.Entry, found bool, err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	stats := x.data.Stats()
	if err := x.matches(stats); err != nil || stats.End == x.covered {
		return last, false, err
	}
	if x.recent == nil || x.edits != stats.Edits || x.seen > stats.End {
		x.recent, x.seen, x.edits = map[string]kvseq.Pointer{}, x.covered, stats.Edits
	}
	for entry, err := range x.data.Entries(x.seen) {
		if err != nil {
			return last, false, err
		}
		if entry.Pointer == x.seen && len(x.recent) < maxRecent && len(entry.Key) <= maxRecentKey {
			x.recent[string(entry.Key)], x.seen = entry.Pointer, entry.Next
		}
		if bytes.Equal(entry.Key, key) {
			last, found = entry, true
		}
	}
	if pointer, ok := x.recent[string(key)]; ok && !found {
		last, err = x.data.At(pointer)
		return last, true, err
	}
	return last, found, nil
}

// Update durably adds the entries up to the kvseq's checkpoint to the table. After
// [ErrFull] look-ups are still right, but slow until a larger index is built.
func (x *Index) Update(ctx context.Context) error { return x.update(ctx, nil) }

func (x *Index) update(ctx context.Context, progress func(done, total int64)) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	stats := x.data.Stats()
	if err := x.matches(stats); err != nil || x.covered == stats.Checkpoint {
		return err
	}
	for entry, err := range x.data.Entries(x.covered) {
		if entry.Pointer >= stats.Checkpoint {
			break
		} else if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if entry.Deleted && !unsyncedEdits(stats) {
			_, err = x.table.Delete(entry.Key)
		} else {
			err = x.table.Put(entry.Key, int64(entry.Pointer))
		}
		if err != nil {
			return err
		} else if progress != nil {
			progress(int64(entry.Next), int64(stats.Checkpoint))
		}
	}
	x.table.mu.Lock()
	defer x.table.mu.Unlock()
	if err := x.table.beginChanges(); err != nil {
		return err
	}
	frame.SetAll(x.table.header, []frame.Variable{{Name: varCovered, Value: int64(stats.Checkpoint)}})
	x.covered, x.recent = stats.Checkpoint, nil
	return x.table.sync()
}

// unsyncedEdits reports whether a crash could still take delete flags back, in
// which case their entries keep their cells.
func unsyncedEdits(stats kvseq.Stats) bool { return stats.Edits%2 != 0 }

// Delete durably marks the last entry of each key as deleted, and frees its cell.
// The kvseq must be open for writing and have a delete flag. A key that has no
// live entry is no error.
func (x *Index) Delete(keys ...[]byte) error {
	for _, key := range keys {
		entry, err := x.Find(key)
		if err == nil {
			err = x.data.Delete(entry.Pointer)
		}
		if err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
	}
	if err := x.data.Sync(); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, key := range keys {
		// A rollback would bring back an entry that is merely superseded.
		entry, found, err := x.findCovered(key)
		if err == nil && found && entry.Deleted {
			_, err = x.table.Delete(key)
		}
		if err != nil {
			return err
		}
	}
	return x.table.Sync()
}

// Entries yields the live entries that the table points at, in the order of its
// cells, and ends at the first error. Entries since the last Update are left out.
func (x *Index) Entries() iter.Seq2[kvseq.Entry, error] {
	return func(yield func(kvseq.Entry, error) bool) {
		for pointer, err := range x.table.Values() {
			var entry kvseq.Entry
			if err == nil {
				entry, err = x.entry(pointer)
			}
			if !entry.Deleted && !yield(entry, err) || err != nil {
				return
			}
		}
	}
}

// Len returns the number of cells that are taken, as [Table.Len] does.
func (x *Index) Len() int64 { return x.table.Len() }

// Layout returns the variant of the index's table.
func (x *Index) Layout() Layout { return x.table.layout }

// Close frees the index, but not its kvseq.
func (x *Index) Close() error { return x.table.Close() }
