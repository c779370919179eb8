package sortedfile

import (
	"bytes"
	"context"
	"encoding/binary"
	"math"
	"math/bits"
	"sort"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/segfile"
	"github.com/seqfs/seqfs/superblock"
)

// scarceIndex has one entry for each block of the table.
type scarceIndex struct {
	raw     []byte
	entries []indexEntry
	// heads holds the 8 bytes that follow prefix in each key but the first. A search
	// among them stays in the processor's cache.
	heads  []uint64
	prefix []byte
}

// indexEntry holds a key after all of the block before, and not after its own first.
type indexEntry struct {
	offset          int64
	keyAt           int
	keyLen, records uint32
}

func decodeIndex(raw []byte, table *Table) (*scarceIndex, bool) {
	index := &scarceIndex{raw: raw}
	fields := segfile.Fields{Rest: raw}
	for offset := int64(superblock.Size); len(fields.Rest) > 0; {
		offset += int64(fields.Uint(uint64(table.Size - offset)))
		entry := indexEntry{offset: offset, records: uint32(fields.Uint(maxRecords)), keyLen: uint32(fields.Uint(MaxKey))}
		entry.keyAt = len(raw) - len(fields.Rest)
		fields.Bytes(int(entry.keyLen))
		index.entries = append(index.entries, entry)
	}
	if count := len(index.entries); count > 1 && !fields.Bad {
		low, high := index.key(1), index.key(count-1)
		index.prefix, index.heads = low[:commonLength(low, high)], make([]uint64, count)
		for i := 1; i < count; i++ {
			index.heads[i] = index.headOf(index.key(i))
		}
	}
	return index, !fields.Bad
}

func (x *scarceIndex) key(i int) []byte { return x.raw[x.entries[i].keyAt:][:x.entries[i].keyLen] }

func (x *scarceIndex) headOf(key []byte) uint64 {
	var head [8]byte
	copy(head[:], key[min(len(key), len(x.prefix)):])
	return order.Uint64(head[:])
}

// blockOf returns the only block that can hold a key.
func (x *scarceIndex) blockOf(key []byte) (indexEntry, bool) {
	head, byHead := x.headOf(key), bytes.HasPrefix(key, x.prefix)
	after := sort.Search(len(x.entries), func(i int) bool {
		if byHead && i > 0 && x.heads[i] != head {
			return x.heads[i] > head
		}
		return bytes.Compare(x.key(i), key) > 0
	})
	if after == 0 {
		return indexEntry{}, false
	}
	return x.entries[after-1], true
}

// bloomFilter sets all of a key's bits in one line of 64 bytes, so that a test
// costs one cache miss. It passes about 0.4% of absent keys.
type bloomFilter []byte

const (
	bloomLine       = 64
	bloomBitsPerKey = 12
	bloomProbes     = 7
)

func bloomSize(keys int64) int64 { return (keys*bloomBitsPerKey/8/bloomLine + 1) * bloomLine }

// line returns a key's line, and 63 bits that place its probes.
func (f bloomFilter) line(key []byte) (*[bloomLine]byte, uint64) {
	hash := xxhash.Sum64(key)
	line, _ := bits.Mul64(hash, uint64(len(f)/bloomLine))
	return (*[bloomLine]byte)(f[line*bloomLine:]), (hash ^ hash>>32) * 0x9E3779B97F4A7C15 >> 1
}

func (f bloomFilter) add(key []byte) {
	line, probes := f.line(key)
	for range bloomProbes {
		line[probes>>3&63] |= 1 << (probes & 7)
		probes >>= 9
	}
}

func (f bloomFilter) mayHold(key []byte) bool {
	line, probes := f.line(key)
	for range bloomProbes {
		if line[probes>>3&63]&(1<<(probes&7)) == 0 {
			return false
		}
		probes >>= 9
	}
	return true
}

// derive reads the whole table, verifies its order and counts, and returns the
// contents of its index and its bloom filter.
func (t *Table) derive(ctx context.Context) (index []byte, bloom bloomFilter, err error) {
	bloom = make(bloomFilter, bloomSize(t.Keys))
	var last []byte
	var keys, valueBytes int64
	blockAt := int64(math.MinInt64)
	for c := t.Scan(); ; keys++ {
		if more, err := c.Next(); err != nil {
			return nil, nil, err
		} else if !more {
			break
		}
		key := c.Record.Key
		if keys > 0 && bytes.Compare(last, key) >= 0 || c.Record.Deleted() {
			return nil, nil, t.damage(c.block.offset, "the keys are out of order")
		}
		if c.block.offset != blockAt {
			if err := ctx.Err(); err != nil {
				return nil, nil, err
			}
			head := c.blocks.buffer[c.block.offset-c.blocks.bufferAt:]
			index = binary.AppendUvarint(index, uint64(c.block.offset-max(blockAt, superblock.Size)))
			index = binary.AppendUvarint(index, uint64(order.Uint32(head)))
			separator := shortestAfter(last, key)
			index = append(binary.AppendUvarint(index, uint64(len(separator))), separator...)
			blockAt = c.block.offset
		}
		bloom.add(key)
		last, valueBytes = append(last[:0], key...), valueBytes+c.Record.Size
	}
	if keys != t.Keys || valueBytes != t.ValueBytes {
		return nil, nil, t.damage(0, "the superblock's counts do not match the table")
	}
	return index, bloom, nil
}

// shortestAfter returns the shortest start of key that sorts after last.
func shortestAfter(last, key []byte) []byte { return key[:min(commonLength(last, key)+1, len(key))] }

func commonLength(a, b []byte) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}
