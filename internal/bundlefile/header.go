// Package bundlefile reads and writes one bundle file, which is, in order:
//
//	header       512 bytes that locate the rest
//	contents     the files end to end, in blocks
//	block rows   each block's place and checksum
//	pages        the file table, 64 entries to a page
//	page starts  where each page begins
//	tombstones   rows of 128 bytes, the only part that grows
//
// docs/formats/bundle.md gives every byte.
package bundlefile

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
)

// Version is the newest version of the format.
const Version = 1

// Suffix ends the name of every bundle in a folder.
const Suffix = ".bundle"

// MaxIndexName is the length of the longest index name, in bytes.
const MaxIndexName = 255

const (
	magic       = "#!SQBDL\n"
	headerSize  = 512
	indexNameAt = 128
	headerSumAt = headerSize - 8
	copyAgain   = "copy the bundle again from its source"
)

var order = binary.BigEndian

// ID names a bundle and orders it among others. The zero ID is older than all.
type ID struct {
	Clock uint64 // nanoseconds since 1970, pushed forward past every ID seen
	Node  uint64 // random, so that equal clocks make different IDs
}

// Compare returns -1, 0 or 1 as id is older than, the same as or newer than other.
func (id ID) Compare(other ID) int {
	return cmp.Or(cmp.Compare(id.Clock, other.Clock), cmp.Compare(id.Node, other.Node))
}

// Max returns the newer of two IDs.
func (id ID) Max(other ID) ID {
	if id.Compare(other) < 0 {
		return other
	}
	return id
}

// String gives text that sorts as the IDs do.
func (id ID) String() string { return fmt.Sprintf("%016x-%016x", id.Clock, id.Node) }

func (id ID) append(dst []byte) []byte {
	return order.AppendUint64(order.AppendUint64(dst, id.Clock), id.Node)
}

func decodeID(raw []byte) ID { return ID{order.Uint64(raw), order.Uint64(raw[8:])} }

// sum ties a checksum to this bundle and to a position in it.
func (id ID) sum(p []byte, position int64) uint64 { return frame.FileID(id.Node).Sum(p, position) }

// Clock is a hybrid logical clock. The zero Clock is ready to use.
type Clock struct {
	mu   sync.Mutex
	last uint64
}

// Next returns an ID newer than seen and than all that it has returned before,
// whatever the wall clock says.
func (c *Clock) Next(wall time.Time, seen ID) (ID, error) {
	if seen.Clock >= math.MaxInt64 {
		return ID{}, fmt.Errorf("no id is newer than that of bundle %s; move that bundle elsewhere", seen)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = max(uint64(max(wall.UnixNano(), 0)), c.last+1, seen.Clock+1)
	return ID{Clock: c.last, Node: rand.Uint64()}, nil
}

// Header describes a bundle as it was written.
type Header struct {
	ID        ID
	IndexName string
	// Entries counts the rows of the file table, of which the root is the last.
	Entries     int64
	Directories int64 // without the root
	FileBytes   int64 // the entries' sizes, added up
	PlainBytes  int64 // the contents before compression, dead bytes included

	blocks       int64
	blockRowsAt  int64
	pageStartsAt int64
	sealedRows   int64 // tombstones written with the bundle
}

// StoredBytes is the room that the contents take.
func (h *Header) StoredBytes() int64 { return h.blockRowsAt - headerSize }

func (h *Header) pages() int64   { return (h.Entries + pageEntries - 1) / pageEntries }
func (h *Header) pagesAt() int64 { return h.blockRowsAt + h.blocks*blockRowSize }

func (h *Header) tombstonesAt() int64 { return h.pageStartsAt + (h.pages()+1)*8 }

// sealedSize is the length of the bundle when it was published.
func (h *Header) sealedSize() int64 { return h.tombstonesAt() + h.sealedRows*rowSize }

func (h *Header) numbers() []*int64 {
	return []*int64{&h.Entries, &h.Directories, &h.FileBytes, &h.PlainBytes,
		&h.blocks, &h.blockRowsAt, &h.pageStartsAt, &h.sealedRows}
}

func (h *Header) encode() []byte {
	raw := make([]byte, headerSize)
	fields := h.ID.append(order.AppendUint64(append(raw[:0], magic...), Version))
	for _, number := range h.numbers() {
		fields = order.AppendUint64(fields, uint64(*number))
	}
	raw[indexNameAt] = byte(copy(raw[indexNameAt+1:], h.IndexName))
	order.PutUint64(raw[headerSumAt:], xxhash.Sum64(raw[:headerSumAt]))
	return raw
}

// decodeHeader takes the start of a file of the given size.
func decodeHeader(raw []byte, path string, size int64) (Header, error) {
	damage := func(at int64, cause string) (Header, error) {
		return Header{}, &fault.Damage{Path: path, Offset: at, Cause: cause, Remedy: copyAgain}
	}
	if !bytes.HasPrefix([]byte(magic), raw[:min(len(raw), len(magic))]) {
		return Header{}, fmt.Errorf("%s is not a bundle: %w; bundles are made by: fct bundle export", path, fault.ErrForeign)
	}
	if len(raw) < headerSize {
		return damage(size, "the bundle is cut short inside its header")
	}
	version := order.Uint64(raw[8:])
	if version > Version && version <= math.MaxUint16 {
		return Header{}, fault.Newer(path, int64(version), Version)
	}
	if version != Version || order.Uint64(raw[headerSumAt:]) != xxhash.Sum64(raw[:headerSumAt]) {
		return damage(0, "the header fails its checksum")
	}
	h := Header{ID: decodeID(raw[16:]), IndexName: string(raw[indexNameAt+1:][:raw[indexNameAt]])}
	sound := h.ID.Clock > 0
	for i, number := range h.numbers() {
		*number = int64(order.Uint64(raw[32+8*i:]))
		sound = sound && *number >= 0
	}
	// These bounds keep the sums below from overflowing.
	sound = sound && max(h.blocks, h.sealedRows, h.Entries) < 1<<48 && max(h.blockRowsAt, h.pageStartsAt) < 1<<62
	if !sound || h.Entries < 1 || h.blockRowsAt < headerSize || h.pageStartsAt < h.pagesAt()+h.Entries {
		return damage(0, "the header's positions are impossible")
	}
	if size < h.sealedSize() {
		return damage(size, fmt.Sprintf("the bundle is cut short: it should have %d bytes", h.sealedSize()))
	}
	return h, nil
}
