package fsindex

import (
	"encoding/binary"
	"math/bits"
)

// A block holds up to blockRows rows. Each column is stored as its distance from
// the column's least value, in as few bytes as the greatest distance needs:
//
//	1      rows
//	4      the width of A, B, X and Y in bytes
//	4*8    the least A, B, X and Y
//	...    the rows, then the names that they point to
//
// Integers in a run's body are little-endian, so that one load and a mask read any width.
const (
	blockRows   = 64
	blockHeader = 1 + 4 + 4*8
	// loadSlack is how far a load may reach past the bytes that it wants.
	loadSlack = 8
	maxBlock  = blockHeader + blockRows*(4*8+255)
)

var little = binary.LittleEndian

func appendBlock(dst []byte, rows []Row, names []byte) []byte {
	low := [4]uint64{rows[0].A, rows[0].B, rows[0].X, rows[0].Y}
	high := low
	high[0] = rows[len(rows)-1].A
	for i := range rows {
		row := &rows[i]
		low[1], high[1] = min(low[1], row.B), max(high[1], row.B)
		low[2], high[2] = min(low[2], row.X), max(high[2], row.X)
		low[3], high[3] = min(low[3], row.Y), max(high[3], row.Y)
	}
	dst = append(dst, byte(len(rows)))
	var starts [5]int
	for column := range low {
		width := (bits.Len64(high[column]-low[column]) + 7) / 8
		starts[column+1] = starts[column] + width
		dst = append(dst, byte(width))
	}
	for _, least := range low {
		dst = little.AppendUint64(dst, least)
	}
	at := len(dst)
	dst = append(dst, make([]byte, len(rows)*starts[4]+loadSlack)...)
	for i := range rows {
		row := &rows[i]
		little.PutUint64(dst[at:], row.A-low[0])
		little.PutUint64(dst[at+starts[1]:], row.B-low[1])
		little.PutUint64(dst[at+starts[2]:], row.X-low[2])
		little.PutUint64(dst[at+starts[3]:], row.Y-low[3])
		at += starts[4]
	}
	return append(dst[:at], names...)
}

type block struct {
	packed []byte
	names  []byte
	count  int
	stride int
	starts [4]int
	masks  [4]uint64
	least  [4]uint64
}

// decode takes a block's bytes and loadSlack more.
func (b *block) decode(raw []byte) bool {
	if len(raw) < blockHeader+loadSlack {
		return false
	}
	b.count, b.stride = int(raw[0]), 0
	for column := range 4 {
		width := int(raw[1+column])
		if width > 8 {
			return false
		}
		b.starts[column], b.masks[column] = b.stride, 1<<(8*width)-1
		b.least[column] = little.Uint64(raw[5+8*column:])
		b.stride += width
	}
	end := blockHeader + b.count*b.stride
	if b.count == 0 || end+loadSlack > len(raw) {
		return false
	}
	b.packed, b.names = raw[blockHeader:], raw[end:len(raw)-loadSlack]
	return true
}

func (b *block) key(i int) Key {
	at := i * b.stride
	return Key{
		b.least[0] + little.Uint64(b.packed[at:])&b.masks[0],
		b.least[1] + little.Uint64(b.packed[at+b.starts[1]:])&b.masks[1],
	}
}

func (b *block) row(i int) Row {
	at := i * b.stride
	return Row{
		b.key(i),
		b.least[2] + little.Uint64(b.packed[at+b.starts[2]:])&b.masks[2],
		b.least[3] + little.Uint64(b.packed[at+b.starts[3]:])&b.masks[3],
	}
}

// countBelow returns how many of n sorted keys, which run from about first to
// about last, are below key. Hashes and inode numbers are evenly spread, so it
// starts from a guess and widens its steps, touching few cache lines.
func countBelow(n int, first, last, key Key, at func(int) Key) int {
	guess := n - 1
	switch {
	case !first.Less(key):
		guess = 0
	case !key.Less(last):
	case first.A == last.A:
		guess = int(float64(key.B-first.B) / float64(last.B-first.B) * float64(n))
	default:
		guess = int(float64(key.A-first.A) / float64(last.A-first.A) * float64(n))
	}
	guess = min(guess, n-1)
	low, high := -1, n // at(low) < key <= at(high)
	if at(guess).Less(key) {
		low = guess
		for step := 1; low+step < n; step *= 4 {
			if !at(low + step).Less(key) {
				high = low + step
				break
			}
			low += step
		}
	} else {
		high = guess
		for step := 1; high-step >= 0; step *= 4 {
			if at(high - step).Less(key) {
				low = high - step
				break
			}
			high -= step
		}
	}
	for high-low > 1 {
		if middle := (low + high) / 2; at(middle).Less(key) {
			low = middle
		} else {
			high = middle
		}
	}
	return high
}

// The filter sets five bits of one 64-bit word for each name.
const filterBitsPerName = 12

func filterProbe(key Key, words int64) (word int64, mask uint64) {
	high, _ := bits.Mul64(key.A, uint64(words))
	return int64(high), 1<<(key.A&63) | 1<<(key.A>>6&63) | 1<<(key.A>>12&63) | 1<<(key.A>>18&63) | 1<<(key.A>>24&63)
}
