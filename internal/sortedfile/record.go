// Package sortedfile reads and writes the files of a sorted segment. Each
// generation has a table, a delta file, a scarce index and a bloom filter, and
// each of those starts with a superblock. The table and the delta file go on with
// blocks:
//
//	size  field
//	4     length of the records
//	4     length of the large values
//	8     checksum of those two
//	8     checksum of the records
//	...   records: three varint lengths, a key, its attributes, a small value
//	...   large values, each in chunks of 32 KiB followed by their checksums
//
// In the table the keys ascend. In the delta file a block is one atomic change.
// docs/formats/sorted.md gives every byte.
package sortedfile

import (
	"encoding/binary"
	"io/fs"
	"math"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/segfile"
	"github.com/seqfs/seqfs/internal/unixmode"
)

// The limits of a record, in bytes.
const (
	MaxKey   = 64 << 10
	MaxValue = 256 << 20

	maxAttrs  = 64
	maxSmall  = 2 << 10
	chunkSize = 32 << 10
	sumSize   = 8
)

var order = binary.BigEndian

// Record is a key with its value, or a tombstone.
type Record struct {
	Key []byte
	// Attrs are the encoded [Attrs]. A tombstone has none.
	Attrs []byte
	// Value is nil for a large value that is stored; ReadAt reads any.
	Value []byte
	Size  int64

	from *blockFile // of a large value that is stored
	at   int64
}

// NewRecord returns a record that holds its value in memory.
func NewRecord(key, attrs, value []byte) Record {
	return Record{Key: key, Attrs: attrs, Value: value, Size: int64(len(value))}
}

// Deleted reports whether the record is a tombstone.
func (r *Record) Deleted() bool { return len(r.Attrs) == 0 }

// InMemory reports whether Value holds the value.
func (r *Record) InMemory() bool { return r.from == nil }

// Clone returns a record that shares no memory with r.
func (r *Record) Clone() Record {
	clone := *r
	all := append(append(append(make([]byte, 0, len(r.Key)+len(r.Attrs)+len(r.Value)), r.Key...), r.Attrs...), r.Value...)
	k, a := len(r.Key), len(r.Key)+len(r.Attrs)
	clone.Key, clone.Attrs = all[:k:k], all[k:a:a]
	if r.InMemory() {
		clone.Value = all[a:]
	}
	return clone
}

// StoredSize is about the room that the record takes.
func (r *Record) StoredSize() int64 {
	return 3 + int64(len(r.Key)+len(r.Attrs)) + max(r.Size, largeSize(r.Size))
}

// largeSize is the room that a value takes after the records of its block.
func largeSize(size int64) int64 {
	if size <= maxSmall {
		return 0
	}
	return size + (size+chunkSize-1)/chunkSize*sumSize
}

func (r *Record) append(dst []byte) []byte {
	dst = binary.AppendUvarint(dst, uint64(len(r.Key)))
	dst = binary.AppendUvarint(append(dst, byte(len(r.Attrs))), uint64(r.Size))
	dst = append(append(dst, r.Key...), r.Attrs...)
	if r.Size <= maxSmall {
		dst = append(dst, r.Value...)
	}
	return dst
}

// ReadAt reads and verifies part of the value. It fills p unless the value ends first.
func (r *Record) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	if offset >= r.Size {
		return 0, nil
	}
	if r.InMemory() {
		return copy(p, r.Value[offset:]), nil
	}
	p = p[:min(int64(len(p)), r.Size-offset)]
	for done := 0; done < len(p); {
		chunk, skip := (offset+int64(done))/chunkSize, (offset+int64(done))%chunkSize
		at, length := r.at+chunk*(chunkSize+sumSize), min(chunkSize, r.Size-chunk*chunkSize)
		err := r.from.data.View(at, length+sumSize, func(raw []byte) error {
			if order.Uint64(raw[length:]) != r.from.id.Sum(raw[:length], at) {
				return r.from.damage(at, "a value fails its checksum")
			}
			done += copy(p[done:], raw[skip:length])
			return nil
		})
		if err != nil {
			return done, err
		}
	}
	return len(p), nil
}

// ReadAll returns a copy of the value.
func (r *Record) ReadAll() ([]byte, error) {
	value := make([]byte, r.Size)
	if _, err := r.ReadAt(value, 0); err != nil {
		return nil, err
	}
	return value, nil
}

// Verify reads a stored value through.
func (r *Record) Verify() error {
	var first [1]byte
	for offset := int64(0); offset < r.Size && !r.InMemory(); offset += chunkSize {
		if _, err := r.ReadAt(first[:], offset); err != nil {
			return err
		}
	}
	return nil
}

// Attrs is what a key's file shows besides its contents.
type Attrs struct {
	Mtime time.Time
	// Owned is set if the mode and the owner are stored.
	Owned    bool
	Mode     fs.FileMode
	UID, GID uint32
}

// Append encodes the attributes.
func (a Attrs) Append(dst []byte) []byte {
	dst = binary.AppendUvarint(binary.AppendVarint(dst, a.Mtime.Unix()), uint64(a.Mtime.Nanosecond()))
	if a.Owned {
		for _, number := range []uint32{unixmode.To(a.Mode) & 0o7777, a.UID, a.GID} {
			dst = binary.AppendUvarint(dst, uint64(number))
		}
	}
	return dst
}

// DecodeAttrs reads what Append wrote.
func DecodeAttrs(raw []byte) Attrs {
	fields := segfile.Fields{Rest: raw}
	a := Attrs{Mtime: time.Unix(fields.Int(), int64(fields.Uint(uint64(time.Second-1))))}
	if a.Owned = len(fields.Rest) > 0; a.Owned {
		a.Mode = unixmode.From(uint32(fields.Uint(0o7777)))
		a.UID, a.GID = uint32(fields.Uint(math.MaxUint32)), uint32(fields.Uint(math.MaxUint32))
	}
	return a
}
