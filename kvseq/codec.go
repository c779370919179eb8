package kvseq

import (
	"bytes"
	"encoding/binary"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/frame"
)

// codec turns entries into bytes and back. An entry is:
//
//	size     field
//	1        marker: live or deleted
//	8        checksum of the length fields and of a key that is not preallocated
//	0 to 3   key length: a varint if variable, one byte if short, else absent
//	0 to 9   value length, likewise
//	...      key: its bytes, or if preallocated two cells
//	...      value: checksummed groups as in package frame, or two cells
//	...      zeros, up to the alignment
//
// A cell is a length byte, the string padded with zeros to its room, and a
// checksum of both. The first sound cell of the two counts.
type codec struct {
	Layout
	container.Source
}

const (
	lengthsAt = 1 + frame.SumSize
	// longLength is the size of the varint of a value whose length was not known in time.
	longLength = 9
)

func (r Repr) cellSize() int { return 1 + int(r.limit()) + frame.SumSize }

func (r Repr) appendLength(dst []byte, n int64) []byte {
	switch r {
	case Variable:
		return binary.AppendUvarint(dst, uint64(n))
	case Short:
		return append(dst, byte(n))
	}
	return dst
}

// length reads a length field. It reports a size below 0 for one that is unsound.
func (r Repr) length(p []byte) (n uint64, size int) {
	switch {
	case r == Variable:
		if n, size = binary.Uvarint(p); size <= 0 {
			return 0, -1
		}
		return n, size
	case r != Short:
		return uint64(r.limit()), 0
	case len(p) == 0:
		return 0, -1
	}
	return uint64(p[0]), 1
}

func (c *codec) appendCell(dst []byte, offset int64, r Repr, text []byte) []byte {
	start := len(dst)
	dst = append(append(dst, byte(len(text))), text...)
	dst = append(dst, make([]byte, int(r.limit())-len(text))...)
	return binary.BigEndian.AppendUint64(dst, c.ID.Sum(dst[start:], offset))
}

func (c *codec) appendCells(dst []byte, offset int64, r Repr, text []byte) []byte {
	return c.appendCell(c.appendCell(dst, offset, r, text), offset+int64(r.cellSize()), r, text)
}

// cell returns the string in the cell at the start of p, or nil if that is unsound.
func (c *codec) cell(p []byte, offset int64, r Repr) []byte {
	sumAt := r.cellSize() - frame.SumSize
	if int64(p[0]) > r.limit() || binary.BigEndian.Uint64(p[sumAt:]) != c.ID.Sum(p[:sumAt], offset) {
		return nil
	}
	return p[1:][:p[0]:p[0]]
}

// cells returns the string in a pair of cells, or nil, and whether both hold it.
func (c *codec) cells(p []byte, offset int64, r Repr) (text []byte, twice bool) {
	first, second := c.cell(p, offset, r), c.cell(p[r.cellSize():], offset+int64(r.cellSize()), r)
	if first == nil {
		return second, false
	}
	return first, second != nil && bytes.Equal(first, second)
}

// appendHead appends all that precedes the value. With streamed, its size does not
// depend on the value's length.
func (c *codec) appendHead(dst []byte, offset int64, key []byte, valueLen int64, streamed bool) []byte {
	start := len(dst)
	dst = append(dst, frame.Live, 0, 0, 0, 0, 0, 0, 0, 0)
	dst = c.Key.appendLength(dst, int64(len(key)))
	if streamed && c.Value == Variable {
		for i := range longLength - 1 {
			dst = append(dst, byte(valueLen>>(7*i))|0x80)
		}
		dst = append(dst, byte(valueLen>>(7*(longLength-1))))
	} else {
		dst = c.Value.appendLength(dst, valueLen)
	}
	if !c.Key.preallocated() {
		dst = append(dst, key...)
	}
	binary.BigEndian.PutUint64(dst[start+1:], c.ID.Sum(dst[start+lengthsAt:], offset+lengthsAt))
	if c.Key.preallocated() {
		dst = c.appendCells(dst, offset+int64(len(dst)-start), c.Key, key)
	}
	return dst
}

// appendEntry appends a whole entry, whose value is at most one group.
func (c *codec) appendEntry(dst []byte, offset int64, key, value []byte) []byte {
	base := offset - int64(len(dst))
	dst = c.appendHead(dst, offset, key, int64(len(value)), false)
	if valueAt := base + int64(len(dst)); c.Value.preallocated() {
		dst = c.appendCells(dst, valueAt, c.Value, value)
	} else {
		dst = c.ID.AppendSums(append(dst, value...), valueAt, value)
	}
	end := base + int64(len(dst))
	return append(dst, make([]byte, c.aligned(end)-end)...)
}

// decode reads the entry at offset, all but a value that is not preallocated.
func (c *codec) decode(window *container.Window, offset int64) (Entry, error) {
	unsound := func(cause error) (Entry, error) { return Entry{}, c.Damage(offset, cause.Error()) }
	p, err := window.Peek(offset, frame.MaxPrefix)
	switch {
	case err != nil:
		return Entry{}, err
	case len(p) < lengthsAt:
		return unsound(frame.ErrShort)
	case offset != c.aligned(offset), p[0] != frame.Live && (p[0] != frame.Deleted || !c.DeleteFlag):
		return unsound(frame.ErrNoEntry)
	}
	keyLen, keyField := c.Key.length(p[lengthsAt:])
	valueLen, valueField := c.Value.length(p[lengthsAt+max(keyField, 0):])
	if keyField < 0 || valueField < 0 || keyLen > MaxKey || valueLen > maxValue {
		return unsound(frame.ErrNoEntry)
	}
	keyAt := lengthsAt + keyField + valueField
	summed, valueAt := keyAt+int(keyLen), keyAt+int(keyLen)
	if c.Key.preallocated() {
		summed, valueAt = keyAt, keyAt+2*c.Key.cellSize()
	}
	needed, stored := valueAt, frame.StoredSize(int64(valueLen))
	if c.Value.preallocated() {
		stored = int64(2 * c.Value.cellSize())
		needed += int(stored)
	}
	if p, err = window.Peek(offset, needed); err != nil {
		return Entry{}, err
	} else if len(p) < needed {
		return unsound(frame.ErrShort)
	} else if binary.BigEndian.Uint64(p[1:]) != c.ID.Sum(p[lengthsAt:summed], offset+lengthsAt) {
		return unsound(frame.ErrChecksum)
	}
	size := c.aligned(int64(valueAt) + stored)
	if size > window.End-offset {
		return unsound(frame.ErrShort)
	}
	entry := Entry{
		Pointer: Pointer(offset), Next: Pointer(offset + size), Deleted: p[0] == frame.Deleted,
		Key: p[keyAt:valueAt:valueAt], Size: int64(valueLen),
		codec: c, valueAt: offset + int64(valueAt), stored: p[valueAt:],
	}
	if c.Key.preallocated() {
		var twice bool
		if entry.Key, twice = c.cells(entry.Key, offset+int64(keyAt), c.Key); entry.Key == nil {
			return unsound(frame.ErrChecksum)
		}
		entry.degraded = !twice
	}
	if c.Value.preallocated() {
		value, twice := c.cells(entry.stored, entry.valueAt, c.Value)
		entry.stored, entry.Size, entry.degraded = value, int64(len(value)), entry.degraded || !twice
		if value == nil {
			entry.Size = c.Value.limit() // not 0, so that readers go on to meet the error
		}
	}
	return entry, nil
}
