package sidecar

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// A ".metadata" or ".summary" starts with, in little-endian:
//
//	offset  size  field
//	0       8     magic
//	8       8     xxhash of all that follows
//	16      4     version
const (
	metadataMagic = "seqfsMD\n"
	summaryMagic  = "seqfsSU\n"
	checksumAt    = 8
	versionAt     = 16
	envelopeSize  = 20
	maxFileSize   = 4 << 30
)

func envelope(magic string) []byte {
	return binary.LittleEndian.AppendUint32(append([]byte(magic), make([]byte, versionAt-checksumAt)...), Version)
}

func seal(file []byte) []byte {
	binary.LittleEndian.PutUint64(file[checksumAt:], xxhash.Sum64(file[versionAt:]))
	return file
}

func damaged(path, cause string) error {
	return fmt.Errorf("%s: %w: %s", path, fault.ErrDamaged, cause)
}

func unseal(path, magic string) (*decoder, error) {
	file, err := disk.ReadFile(path, maxFileSize)
	switch {
	case err != nil:
		return nil, err
	case len(file) == 0:
		return nil, damaged(path, "it is empty")
	case len(file) < envelopeSize || string(file[:checksumAt]) != magic:
		return nil, damaged(path, "it does not start as it should")
	case binary.LittleEndian.Uint64(file[checksumAt:]) != xxhash.Sum64(file[versionAt:]):
		return nil, damaged(path, "it fails its checksum")
	}
	if version := int64(binary.LittleEndian.Uint32(file[versionAt:])); version > Version {
		return nil, fault.Newer(path, version, Version)
	}
	return &decoder{rest: file[envelopeSize:]}, nil
}

func appendNumbers(to []byte, numbers ...int64) []byte {
	for _, number := range numbers {
		to = binary.AppendVarint(to, number)
	}
	return to
}

func appendText(to []byte, text string) []byte {
	return append(appendNumbers(to, int64(len(text))), text...)
}

// decoder returns zeros once its input has proved bad.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) fail() { d.rest, d.bad = nil, true }

func (d *decoder) signed() int64 {
	number, size := binary.Varint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return number
}

// upTo reads a number from 0 to limit.
func (d *decoder) upTo(limit int64) int64 {
	if number := d.signed(); number >= 0 && number <= limit {
		return number
	}
	d.fail()
	return 0
}

func (d *decoder) amount() int64 { return d.upTo(1<<62 - 1) }

// count reads how many things follow, each of at least one byte.
func (d *decoder) count() int { return int(d.upTo(int64(len(d.rest)))) }

func (d *decoder) bytes(size int) []byte {
	if size > len(d.rest) {
		d.fail()
		return make([]byte, size)
	}
	found := d.rest[:size]
	d.rest = d.rest[size:]
	return found
}

func (d *decoder) fixed() uint64 { return binary.LittleEndian.Uint64(d.bytes(8)) }
func (d *decoder) text() string  { return string(d.bytes(d.count())) }

func (d *decoder) finish(path string) error {
	if d.bad || len(d.rest) > 0 {
		return damaged(path, "its contents make no sense")
	}
	return nil
}

// setList numbers the distinct sets of a file, and their items.
type setList struct {
	items        map[meta.Item]int64
	sets         map[string]int64
	itemBytes    []byte
	setBytes, id []byte
}

func newSetList() *setList { return &setList{items: map[meta.Item]int64{}, sets: map[string]int64{}} }

func (l *setList) number(set meta.Set) int64 {
	l.id = appendNumbers(l.id[:0], int64(len(set)))
	for _, item := range set {
		number, known := l.items[item]
		if !known {
			number = int64(len(l.items))
			l.items[item], l.itemBytes = number, appendText(appendText(l.itemBytes, item.Type), item.Value)
		}
		l.id = appendNumbers(l.id, number)
	}
	number, known := l.sets[string(l.id)]
	if !known {
		number = int64(len(l.sets))
		l.sets[string(l.id)], l.setBytes = number, append(l.setBytes, l.id...)
	}
	return number
}

func (l *setList) encode(to []byte) []byte {
	to = append(appendNumbers(to, int64(len(l.items))), l.itemBytes...)
	return append(appendNumbers(to, int64(len(l.sets))), l.setBytes...)
}

// list reads a count and so many things, and grows only as they prove to be there.
func list[T any](d *decoder, one func() T) (things []T) {
	for n := d.count(); n > 0 && !d.bad; n-- {
		things = append(things, one())
	}
	return things
}

func pick[T any](d *decoder, from []T) (chosen T) {
	if at := d.upTo(int64(len(from)) - 1); !d.bad {
		return from[at]
	}
	return chosen
}

func (d *decoder) sets() []meta.Set {
	items := list(d, func() meta.Item { return meta.Item{Type: d.text(), Value: d.text()} })
	return list(d, func() meta.Set { return list(d, func() meta.Item { return pick(d, items) }) })
}
