package kvseq

import (
	"errors"
	"fmt"
	"slices"

	"github.com/seqfs/seqfs/internal/frame"
)

// Delete marks an entry as deleted, in a file with [Layout.DeleteFlag]. The mark
// is durable after the next sync. Deleting twice is no error.
func (f *File) Delete(pointer Pointer) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.codec.DeleteFlag {
		return fmt.Errorf("%s was made without a delete flag: %w", f.codec.Path, errors.ErrUnsupported)
	}
	entry, err := f.entryToEdit(pointer)
	if err != nil || entry.Deleted {
		return err
	} else if err := f.beginEdits(); err != nil {
		return err
	}
	if _, err := f.file.WriteAt([]byte{frame.Deleted}, int64(pointer)); err != nil {
		return f.fail(err)
	}
	if f.live--; int64(pointer) < f.header.Value(frame.VarSyncSize) {
		f.add(varSyncLive, -1)
	}
	return nil
}

// SetValue durably replaces a [Preallocated] value. A crash leaves the old one or the new.
func (f *File) SetValue(pointer Pointer, value []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.codec.CanSetValue(value); err != nil {
		return f.named(err)
	}
	entry, err := f.entryToEdit(pointer)
	if err != nil {
		return err
	} else if err := f.beginEdits(); err != nil {
		return err
	}
	return f.fail(f.replace(entry.valueAt, f.codec.Value, value))
}

// SetKey is like SetValue for a [Preallocated] key. An index over the file must
// be built again afterwards, and says so.
func (f *File) SetKey(pointer Pointer, key []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.codec.CanSetKey(key); err != nil {
		return f.named(err)
	}
	entry, err := f.entryToEdit(pointer)
	if err != nil {
		return err
	} else if err := f.prepare(); err != nil {
		return err
	}
	// Counted before, for a crash, and after, for an index that is built meanwhile.
	f.add(varKeyEdits, 1)
	f.set(varEdits, f.header.Value(varEdits)|1)
	if err := f.commit(); err != nil {
		return err
	}
	f.add(varKeyEdits, 1)
	return f.fail(f.replace(entry.valueAt-int64(2*f.codec.Key.cellSize()), f.codec.Key, key))
}

// CanSetValue returns the reason why [File.SetValue] would refuse a value, if any.
func (l Layout) CanSetValue(value []byte) error { return l.Value.canSet("value", value) }

// CanSetKey returns the reason why [File.SetKey] would refuse a key, if any.
func (l Layout) CanSetKey(key []byte) error { return l.Key.canSet("key", key) }

func (r Repr) canSet(what string, text []byte) error {
	if !r.preallocated() {
		return fmt.Errorf("only preallocated %ss can be changed, and these are %v: %w", what, r, errors.ErrUnsupported)
	}
	return r.fits(what, int64(len(text)), maxShort)
}

func (f *File) entryToEdit(pointer Pointer) (Entry, error) {
	if err := f.writable(); err != nil {
		return Entry{}, err
	} else if err := f.flush(); err != nil {
		return Entry{}, err
	}
	window := f.windowTo(min(f.end, f.cut))
	return f.at(&window, f.end, pointer)
}

// beginEdits durably says that the superblock's count of live entries may be wrong.
func (f *File) beginEdits() error {
	if err := f.prepare(); err != nil || f.editing() {
		return err
	}
	f.add(varEdits, 1)
	return f.commit()
}

// replace writes a string to both of its cells, and last to the one that counts
// now. Both end up alike, so that damage cannot bring the old string back.
func (f *File) replace(offset int64, repr Repr, text []byte) error {
	size := repr.cellSize()
	pair := make([]byte, 2*size)
	if _, err := f.file.ReadAt(pair, offset); err != nil {
		return err
	}
	cells := []int64{offset + int64(size), offset}
	if f.codec.cell(pair, offset, repr) == nil {
		slices.Reverse(cells)
	}
	for _, at := range cells {
		if _, err := f.file.WriteAt(f.codec.appendCell(nil, at, repr, text), at); err != nil {
			return err
		} else if err := f.file.Sync(); err != nil {
			return err
		}
	}
	return nil
}
