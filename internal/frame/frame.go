// Package frame is the layout of one kvseq entry with a variable key and value,
// and the checksums that all kvseq entries use. Fixed integers are big-endian.
//
//	size    field
//	1       marker: Live, or Deleted
//	8       checksum of the two lengths and the key
//	varint  key length
//	varint  value length
//	...     key
//	...     value, in groups of up to 1 MiB, each followed by an 8-byte checksum
//	        for every 16 KiB of it
//
// A checksum is xxhash64(bytes) XOR the file's id XOR mix(offset of the bytes),
// so an entry is sound only in its own file and at its own place. The head has a
// checksum of its own so that keys can be read without values, and so that a
// damaged value still has a name.
package frame

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/cespare/xxhash/v2"
)

// The markers that open an entry. No flipped bit or inverted byte turns one into the other.
const (
	Live    = 0xB7
	Deleted = 0xD2
)

// The sizes of the layout, in bytes.
const (
	SumSize   = 8
	BlockSize = 16 << 10
	GroupSize = 1 << 20
	MaxKey    = 64 << 10
	// MaxPrefix is the most that stands before the key.
	MaxPrefix = lengthsAt + 3 + 9

	lengthsAt = 1 + SumSize
	maxValue  = math.MaxInt64 - math.MaxInt64/1024
)

// The ways in which bytes fail to be an entry.
var (
	ErrShort    = errors.New("the record is cut short")
	ErrNoEntry  = errors.New("no record starts here")
	ErrChecksum = errors.New("checksum mismatch")
)

// FileID is the random number that ties checksums to one file.
type FileID uint64

// Sum is the checksum of bytes that lie at offset.
func (id FileID) Sum(p []byte, offset int64) uint64 {
	// The mix (splitmix64's) is not linear, so entries copied to another offset
	// do not look like those of some other file id.
	x := uint64(offset)
	x = (x ^ x>>30) * 0xBF58476D1CE4E5B9
	x = (x ^ x>>27) * 0x94D049BB133111EB
	return xxhash.Sum64(p) ^ uint64(id) ^ x ^ x>>31
}

// Head is an entry without its value.
type Head struct {
	Key      []byte
	Size     int // of the head; the value starts this far into the entry
	ValueLen int64
	Deleted  bool
}

// EntrySize is the length of the whole entry.
func (h Head) EntrySize() int64 { return int64(h.Size) + StoredSize(h.ValueLen) }

// StoredSize is the room that a value takes with its checksums.
func StoredSize(valueLen int64) int64 {
	return valueLen + (valueLen+BlockSize-1)/BlockSize*SumSize
}

// AppendHead appends the head of an entry that will start at offset.
func (id FileID) AppendHead(dst []byte, offset int64, key []byte, valueLen int64) []byte {
	start := len(dst)
	dst = append(dst, Live, 0, 0, 0, 0, 0, 0, 0, 0)
	dst = binary.AppendUvarint(dst, uint64(len(key)))
	dst = binary.AppendUvarint(dst, uint64(valueLen))
	dst = append(dst, key...)
	binary.BigEndian.PutUint64(dst[start+1:], id.Sum(dst[start+lengthsAt:], offset+lengthsAt))
	return dst
}

// AppendSums appends the checksums that follow one group, whose bytes will lie at offset.
func (id FileID) AppendSums(dst []byte, offset int64, group []byte) []byte {
	for len(group) > 0 {
		n := min(len(group), BlockSize)
		dst = binary.BigEndian.AppendUint64(dst, id.Sum(group[:n], offset))
		group, offset = group[n:], offset+int64(n)
	}
	return dst
}

// Verify checks blocks that lie at offset against their checksums. It returns how
// many bytes are sound before the first block that is not.
func (id FileID) Verify(blocks []byte, offset int64, sums []byte) int {
	sound := 0
	for sound < len(blocks) && len(sums) >= SumSize {
		n := min(len(blocks)-sound, BlockSize)
		if binary.BigEndian.Uint64(sums) != id.Sum(blocks[sound:sound+n], offset+int64(sound)) {
			break
		}
		sound, sums = sound+n, sums[SumSize:]
	}
	return sound
}

// ParseHead decodes and verifies the head at the start of p, which lies at
// offset. With [ErrShort], Head.Size says how many bytes it needs at least.
func (id FileID) ParseHead(p []byte, offset int64) (Head, error) {
	head, owner, err := ParseAnyHead(p, offset)
	if err == nil && owner != id {
		return Head{}, ErrChecksum
	}
	return head, err
}

// ParseAnyHead decodes a head and returns the file id under which it would be
// sound. Entries that agree on it give back an id whose superblock is lost.
func ParseAnyHead(p []byte, offset int64) (Head, FileID, error) {
	if len(p) > 0 && p[0] != Live && p[0] != Deleted {
		return Head{}, 0, ErrNoEntry
	}
	at := lengthsAt
	var lengths [2]uint64
	for i := range lengths {
		value, n := binary.Uvarint(p[min(at, len(p)):])
		if n == 0 {
			return Head{Size: max(len(p), at) + 1}, 0, ErrShort
		} else if n < 0 {
			return Head{}, 0, ErrNoEntry
		}
		lengths[i], at = value, at+n
	}
	if lengths[0] > MaxKey || lengths[1] > maxValue {
		return Head{}, 0, ErrNoEntry
	}
	size := at + int(lengths[0])
	if size > len(p) {
		return Head{Size: size}, 0, ErrShort
	}
	owner := FileID(binary.BigEndian.Uint64(p[1:]) ^ FileID(0).Sum(p[lengthsAt:size], offset+lengthsAt))
	return Head{Key: p[at:size], Size: size, ValueLen: int64(lengths[1]), Deleted: p[0] == Deleted}, owner, nil
}
