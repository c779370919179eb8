package remote

import (
	"encoding/binary"
	"errors"
	"math"
	"sort"
)

// A catalog is a tree of pages of sorted records. A page is its level in one byte,
// 0 for a leaf, and then records of:
//
//	uvarint  bytes of the key shared with the record before
//	string   the rest of the key
//	string   value
//
// A string is a uvarint length and bytes. Above the leaves, a value names a page
// and its key is the last one under that page.
const (
	maxLevel     = 16
	maxKeyLength = 4200
	// maxPageSize bounds a page both as stored and with its keys written out.
	maxPageSize = 256 << 10
)

var errMalformed = errors.New("a record makes no sense")

type record struct {
	key   string
	value []byte
}

type page struct {
	level   byte
	records []record
}

// seek returns the index of the first record at or after key.
func (p *page) seek(key string) int {
	return sort.Search(len(p.records), func(i int) bool { return p.records[i].key >= key })
}

func (p *page) encode() []byte {
	out, previous := []byte{p.level}, ""
	for _, r := range p.records {
		shared := 0
		for shared < min(len(previous), len(r.key)) && previous[shared] == r.key[shared] {
			shared++
		}
		out = appendString(appendString(binary.AppendUvarint(out, uint64(shared)), r.key[shared:]), r.value)
		previous = r.key
	}
	return out
}

func decodePage(stored []byte) (*page, error) {
	if len(stored) == 0 || stored[0] > maxLevel {
		return nil, errMalformed
	}
	found, in, previous, size := &page{level: stored[0]}, decoder{rest: stored[1:]}, "", 0
	for len(in.rest) > 0 {
		shared := in.number(int64(len(previous)))
		key := previous[:shared] + string(in.bytes())
		value := in.bytes()
		if size += len(key) + len(value); in.failed || key <= previous || len(key) > maxKeyLength || size > maxPageSize {
			return nil, errMalformed
		}
		found.records, previous = append(found.records, record{key, value}), key
	}
	return found, nil
}

func appendString[T string | []byte](out []byte, text T) []byte {
	return append(binary.AppendUvarint(out, uint64(len(text))), text...)
}

func appendObject(out []byte, o object) []byte {
	return binary.AppendUvarint(append(binary.AppendUvarint(out, o.generation), o.hash[:]...), uint64(o.size))
}

// decoder reads fields in turn. After a bad one it gives zeros.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) fail() { d.rest, d.failed = nil, true }

func (d *decoder) unsigned() uint64 {
	value, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[n:]
	return value
}

func (d *decoder) number(limit int64) int64 {
	value := d.unsigned()
	if value > uint64(limit) {
		d.fail()
		return 0
	}
	return int64(value)
}

func (d *decoder) take(length int64) (taken []byte) {
	if length > int64(len(d.rest)) {
		d.fail()
		return nil
	}
	taken, d.rest = d.rest[:length], d.rest[length:]
	return taken
}

func (d *decoder) bytes() []byte { return d.take(d.number(math.MaxInt32)) }

func (d *decoder) digest() (found digest) {
	copy(found[:], d.take(int64(len(found))))
	return found
}

func (d *decoder) object() object {
	return object{generation: d.unsigned(), hash: d.digest(), size: d.number(objectSize)}
}

func (d *decoder) done() error {
	if d.failed || len(d.rest) > 0 {
		return errMalformed
	}
	return nil
}
