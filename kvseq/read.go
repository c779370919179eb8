package kvseq

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/superblock"
)

// Pointer is the byte offset at which an entry starts.
type Pointer int64

// First points at the first entry of every file.
const First Pointer = superblock.Size

// Entry is a key and the way to its value, which can be read while the file is
// open and the entry has not been rolled back.
type Entry struct {
	Pointer Pointer
	// Next points at the entry after this one, or at the end.
	Next Pointer
	// Key lies in a read-ahead buffer. It stays valid, but must not be changed, and
	// a copy takes less memory to keep.
	Key []byte
	// Size is the length of the value.
	Size    int64
	Deleted bool

	codec    *codec
	valueAt  int64
	stored   []byte // what is at hand from valueAt on; for a preallocated value, itself, or nil if damaged
	degraded bool   // a preallocated string is sound in only one of its cells
}

// ReadAt reads a part of the value, and verifies it.
func (e Entry) ReadAt(p []byte, offset int64) (int, error) {
	if !e.codec.Value.preallocated() {
		value := container.Value{Source: &e.codec.Source, Start: e.valueAt, Size: e.Size, Buffered: e.stored}
		return value.ReadAt(p, offset)
	} else if e.stored == nil {
		return 0, e.codec.Damage(e.valueAt, "both copies of the value fail their checksum")
	}
	return bytes.NewReader(e.stored).ReadAt(p, offset)
}

// Value returns the whole value. For one that may not fit in memory, use
// [Entry.WriteTo] or [Entry.ReadAt].
func (e Entry) Value() ([]byte, error) {
	value := make([]byte, e.Size)
	if n, err := e.ReadAt(value, 0); n < len(value) {
		return nil, err
	}
	return value, nil
}

// WriteTo streams the value to w.
func (e Entry) WriteTo(w io.Writer) (int64, error) { return container.Copy(w, e, e.Size) }

// window opens a view of the entries that are there now, those just appended included.
func (f *File) window() (container.Window, int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.flush()
	return f.windowTo(min(f.end, f.cut)), f.end, err
}

func (f *File) windowTo(end int64) container.Window {
	return container.Window{File: f.codec.File, End: end, ReadAhead: f.options.ReadAhead}
}

// At returns the entry at a pointer, even if it is deleted. A pointer outside the
// file is [ErrNotFound]; one into the middle of an entry looks like damage.
func (f *File) At(pointer Pointer) (Entry, error) {
	window, end, err := f.window()
	if err != nil {
		return Entry{}, err
	}
	return f.at(&window, end, pointer)
}

func (f *File) at(window *container.Window, end int64, pointer Pointer) (Entry, error) {
	if pointer < First || int64(pointer) >= end {
		return Entry{}, fmt.Errorf("%s: pointer %d is outside the entries, which lie from %d to %d: %w",
			f.codec.Path, pointer, First, end, ErrNotFound)
	}
	return f.codec.decode(window, int64(pointer))
}

// Entries yields the entries from a pointer on in the order of the file, deleted
// ones too, up to where the file ended when the loop began. The loop may change the file.
//
// For damage it yields the error, with an Entry whose Pointer and Next enclose the
// bytes that are lost, and goes on with the next sound entry. Any other error ends it.
func (f *File) Entries(from Pointer) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if window, end, err := f.window(); err != nil {
			yield(Entry{}, err)
		} else {
			f.codec.scan(&window, int64(max(from, First)), end, yield)
		}
	}
}

func (c *codec) scan(window *container.Window, offset, end int64, yield func(Entry, error) bool) {
	for offset < end {
		entry, err := c.decode(window, offset)
		if err != nil {
			entry = Entry{Pointer: Pointer(offset), Next: Pointer(end)}
		}
		if errors.Is(err, fault.ErrDamaged) {
			next, failure := window.Resume(offset+1, func(candidate int64) error {
				_, err := c.decode(window, candidate)
				return err
			})
			if failure != nil {
				err = failure
			} else if next < window.End {
				entry.Next = Pointer(next)
			}
		}
		if !yield(entry, err) {
			return
		}
		offset = int64(entry.Next)
	}
}

// Find returns the last entry with a key, by reading all keys; package hindex
// finds it at once. If there is none, or that one is deleted, the error is
// [ErrNotFound]. Damage that may hide a later entry is an error too.
func (f *File) Find(key []byte) (Entry, error) {
	var last Entry
	var doubt error
	for entry, err := range f.Entries(First) {
		if err != nil {
			doubt = err
		} else if bytes.Equal(entry.Key, key) {
			last, doubt = entry, nil
		}
	}
	if doubt != nil {
		return Entry{}, doubt
	} else if last.Pointer == 0 || last.Deleted {
		return Entry{}, fmt.Errorf("%s: key %q: %w", f.codec.Path, key, ErrNotFound)
	}
	return last, nil
}
