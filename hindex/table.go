package hindex

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// cursor reads and writes cells, keeping the bucket that it last touched.
type cursor struct {
	*Table
	bucket  []byte
	number  int64
	scratch []byte
}

func (t *Table) cursor() cursor { return cursor{Table: t, number: -1} }

// cell returns a cell's bytes, which stay valid until the cursor's next call.
func (c *cursor) cell(i int64) (cell []byte, err error) {
	perBucket, size := c.layout.cellsPerBucket(), c.layout.cellSize()
	if n := i / perBucket; n != c.number {
		if c.scratch == nil && c.buckets.ram == nil {
			c.scratch = make([]byte, bucketSize)
		}
		c.number = -1
		if c.bucket, err = c.buckets.read(n, c.scratch); err != nil {
			return nil, err
		}
		c.number = n
	}
	return c.bucket[i%perBucket*size:][:size], nil
}

func (c *cursor) get(i int64) (word, hash uint64, err error) {
	cell, err := c.cell(i)
	if err != nil {
		return 0, 0, err
	} else if c.layout.StoreHashes {
		hash = binary.BigEndian.Uint64(cell[wordSize:])
	}
	return binary.BigEndian.Uint64(cell), hash, nil
}

func (c *cursor) set(i int64, word, hash uint64) error {
	cell, err := c.cell(i)
	if err != nil {
		return err
	}
	binary.BigEndian.PutUint64(cell, word)
	if c.layout.StoreHashes {
		binary.BigEndian.PutUint64(cell[wordSize:], hash)
	}
	return c.fail(c.buckets.write(c.number, c.bucket))
}

func (t *Table) hash(key []byte) uint64 {
	var digest xxhash.Digest
	digest.ResetWithSeed(t.seed)
	_, _ = digest.Write(key) // it cannot fail
	return digest.Sum64()
}

// spot is the outcome of a search: the key's cell, or else the first that could take it.
type spot struct {
	cell  int64 // -1 in a full table
	found bool
	value int64
}

// search probes from the hash's own cell on, until matches accepts a value or a cell is free.
func (c *cursor) search(hash uint64, matches func(value int64) (bool, error)) (spot, error) {
	home, _ := bits.Mul64(hash, uint64(c.layout.Cells))
	vacant := spot{cell: -1}
	for i, left := int64(home), c.layout.Cells; left > 0; left-- {
		word, stored, err := c.get(i)
		switch {
		case err != nil:
			return spot{}, err
		case word < firstValue:
			if vacant.cell < 0 {
				vacant.cell = i
			}
			if word == free {
				return vacant, nil
			}
		case !c.layout.StoreHashes || stored == hash:
			value := int64(word - firstValue)
			if found, err := matches(value); found || err != nil {
				return spot{i, found, value}, err
			}
		}
		if i++; i == c.layout.Cells {
			i = 0
		}
	}
	return vacant, nil
}

func (c *cursor) find(key []byte, hash uint64) (spot, error) {
	if c.closed {
		return spot{}, c.errClosed()
	} else if c.keyOf == nil && !c.layout.StoreHashes {
		return spot{}, fmt.Errorf("%s stores no hashes, so it cannot tell keys apart on its own: %w",
			c.buckets.Path, errors.ErrUnsupported)
	}
	return c.search(hash, func(value int64) (bool, error) {
		if c.keyOf == nil {
			return true, nil
		}
		other, err := c.keyOf(value)
		return err == nil && bytes.Equal(key, other), err
	})
}

// Get returns a key's value, and whether it has one.
func (t *Table) Get(key []byte) (value int64, found bool, err error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	c := t.cursor()
	at, err := c.find(key, t.hash(key))
	return at.value, at.found, err
}

// Put sets a key's value, which is not negative. A new key in a full table is [ErrFull].
func (t *Table) Put(key []byte, value int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if value < 0 {
		return fmt.Errorf("%s: the value %d is negative: %w", t.buckets.Path, value, fs.ErrInvalid)
	} else if err := t.beginChanges(); err != nil {
		return err
	}
	c, hash := t.cursor(), t.hash(key)
	at, err := c.find(key, hash)
	if err != nil {
		return err
	} else if at.cell < 0 {
		return fmt.Errorf("%s: %w: all %d cells are taken; build a larger one", t.buckets.Path, ErrFull, t.layout.Cells)
	}
	if err = c.set(at.cell, uint64(value)+firstValue, hash); err == nil && !at.found {
		t.entries++
	}
	return err
}

// Delete removes a key, and reports whether it was there.
func (t *Table) Delete(key []byte) (found bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.beginChanges(); err != nil {
		return false, err
	}
	c := t.cursor()
	at, err := c.find(key, t.hash(key))
	if err != nil || !at.found {
		return false, err
	}
	next, _, err := c.get((at.cell + 1) % t.layout.Cells)
	if err != nil {
		return false, err
	} else if err := c.set(at.cell, vacated, 0); err != nil {
		return false, err
	}
	t.entries--
	// No search has to get past vacated cells that end at a free one. Keys never
	// move, so that a crash cannot lose one that was synced.
	for i := at.cell; next == free; i = (i + t.layout.Cells - 1) % t.layout.Cells {
		if word, _, err := c.get(i); err != nil || word != vacated {
			return true, err
		} else if err := c.set(i, free, 0); err != nil {
			return true, err
		}
	}
	return true, nil
}

// reachable reports whether a search for the key of a taken cell ends at that
// cell. A crash can lose an earlier cell of its run, or leave the key in two.
func (c *cursor) reachable(i int64, word, hash uint64) (bool, error) {
	var key []byte
	if c.keyOf != nil {
		var err error
		if key, err = c.keyOf(int64(word - firstValue)); err != nil {
			return false, err
		}
		hash = c.hash(key)
	}
	at, err := c.find(key, hash)
	return at.found && at.cell == i, err
}

// tidy vacates the cells that no search reaches, and counts the others.
func (t *Table) tidy() error {
	c, entries := t.cursor(), int64(0)
	for i := range t.layout.Cells {
		word, hash, err := c.get(i)
		if err != nil {
			return err
		} else if word < firstValue {
			continue
		}
		if reachable, err := c.reachable(i, word, hash); err != nil {
			return err
		} else if reachable {
			entries++
		} else if err := c.set(i, vacated, 0); err != nil {
			return err
		}
	}
	t.entries, t.untidy = entries, false
	return nil
}

// Len returns the number of keys. A reader gets that of the last sync before Open,
// as does a writer until its first change.
func (t *Table) Len() int64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.entries
}

// Values yields each key's value, in the order of the cells, and ends at the first
// error. The loop may change the table.
func (t *Table) Values() iter.Seq2[int64, error] {
	return func(yield func(int64, error) bool) {
		var values []int64
		var err error
		for first := int64(0); first < t.layout.Cells; first += t.layout.cellsPerBucket() {
			if values, err = t.bucketValues(values[:0], first); err != nil {
				yield(0, err)
				return
			}
			for _, value := range values {
				if !yield(value, nil) {
					return
				}
			}
		}
	}
}

func (t *Table) bucketValues(values []int64, first int64) ([]int64, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return nil, t.errClosed()
	}
	c := t.cursor()
	for i := first; i < min(first+t.layout.cellsPerBucket(), t.layout.Cells); i++ {
		word, hash, err := c.get(i)
		taken := word >= firstValue
		if taken && t.untidy {
			taken, err = c.reachable(i, word, hash)
		}
		if err != nil {
			return nil, err
		} else if taken {
			values = append(values, int64(word-firstValue))
		}
	}
	return values, nil
}
