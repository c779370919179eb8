package bundlefile

import (
	"encoding/binary"
	"io/fs"
	"math"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/segfile"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

const (
	pageEntries = 64
	maxPageSize = pageEntries * 512
)

// Where an entry's origin is found.
const (
	originOwn = iota
	originAsBefore
	originFollows
)

// Entry is one row of the file table: a name in a directory.
//
// A directory's children are adjacent rows in order of name, and come after all
// deeper rows. The table can thus be written as a tree is walked.
type Entry struct {
	Name     string
	Mode     fs.FileMode
	UID, GID uint32
	Device   uint32
	Size     int64
	// Origin is the bundle that the entry was exported into. It decides which of two
	// entries is the newer, wherever combining has moved them since.
	Origin ID
	Row    int64

	seconds int64
	nanos   int32
	packed  bool  // the contents are in blocks that may be compressed and shared
	skip    int32 // where the contents start in their first block
	first   int64 // the first block, or the row of a directory's first child
	count   int64 // a directory's children
	lowest  int64 // the first row of all that lie under a directory
}

// Mtime is the time of the last change.
func (e *Entry) Mtime() time.Time { return time.Unix(e.seconds, int64(e.nanos)) }

// SetMtime sets the time of the last change.
func (e *Entry) SetMtime(t time.Time) { e.seconds, e.nanos = t.Unix(), int32(t.Nanosecond()) }

// Packed reports whether the contents were exported with compression.
func (e *Entry) Packed() bool { return e.packed }

func (e *Entry) blockSize() int64 {
	if e.packed {
		return packedBlockSize
	}
	return plainBlockSize
}

func (e *Entry) append(dst []byte, own, before ID) []byte {
	dst = append(append(dst, byte(len(e.Name))), e.Name...)
	dst = appendUvarints(dst, int64(unixmode.To(e.Mode)), int64(e.UID), int64(e.GID))
	dst = appendUvarints(binary.AppendVarint(dst, e.seconds), int64(e.nanos))
	switch e.Origin {
	case own:
		dst = append(dst, originOwn)
	case before:
		dst = append(dst, originAsBefore)
	default:
		dst = e.Origin.append(append(dst, originFollows))
	}
	switch e.Mode.Type() {
	case fs.ModeDir:
		return appendUvarints(dst, e.lowest, e.first, e.count)
	case 0, fs.ModeSymlink:
		var packing int64
		if e.packed {
			packing = 1 + int64(e.skip)
		}
		return appendUvarints(dst, e.Size, e.first, packing)
	}
	return appendUvarints(dst, int64(e.Device))
}

func appendUvarints(dst []byte, numbers ...int64) []byte {
	for _, number := range numbers {
		dst = binary.AppendUvarint(dst, uint64(number))
	}
	return dst
}

// decodePage returns the entries of a page, or false if any makes no sense.
func (h *Header) decodePage(raw []byte, number int64) ([]Entry, bool) {
	text := string(raw) // one allocation for all names
	fields := segfile.Fields{Rest: raw}
	entries := make([]Entry, min(pageEntries, h.Entries-number*pageEntries))
	before := h.ID
	for i := range entries {
		e := &entries[i]
		e.Row = number*pageEntries + int64(i)
		if len(fields.Rest) == 0 {
			return nil, false
		}
		start := len(raw) - len(fields.Rest) + 1
		nameLen := len(fields.Bytes(int(fields.Bytes(1)[0])))
		e.Name = text[start : start+nameLen]
		e.Mode = unixmode.From(uint32(fields.Uint(math.MaxUint16)))
		e.UID, e.GID = uint32(fields.Uint(math.MaxUint32)), uint32(fields.Uint(math.MaxUint32))
		e.seconds, e.nanos = fields.Int(), int32(fields.Uint(uint64(time.Second-1)))
		switch fields.Uint(originFollows) {
		case originOwn:
			before = h.ID
		case originFollows:
			if id := fields.Bytes(16); id != nil {
				before = decodeID(id)
			}
		}
		e.Origin = before
		if !h.decodePlace(e, &fields) || fields.Bad || !h.fitsName(e) || e.Origin.Clock == 0 || e.Origin.Compare(h.ID) > 0 {
			return nil, false
		}
	}
	return entries, len(fields.Rest) == 0
}

// decodePlace reads where an entry's children or contents are.
func (h *Header) decodePlace(e *Entry, fields *segfile.Fields) bool {
	switch e.Mode.Type() {
	case fs.ModeDir:
		row := uint64(e.Row)
		e.lowest, e.first, e.count = int64(fields.Uint(row)), int64(fields.Uint(row)), int64(fields.Uint(row))
		return e.lowest <= e.first && e.first+e.count <= e.Row
	case 0, fs.ModeSymlink:
		e.Size, e.first = int64(fields.Uint(math.MaxInt64)), int64(fields.Uint(uint64(h.blocks)))
		if packing := fields.Uint(packedBlockSize); packing > 0 {
			e.packed, e.skip = true, int32(packing-1)
		}
		if e.skip > 0 && e.Size > packedBlockSize-int64(e.skip) {
			return false
		}
		return e.Size == 0 || (e.Size-1)/e.blockSize() < h.blocks-e.first
	}
	e.Device = uint32(fields.Uint(math.MaxUint32))
	return e.Mode&fs.ModeIrregular == 0
}

func (h *Header) fitsName(e *Entry) bool {
	if e.Row == h.Entries-1 {
		return e.Name == "" && e.Mode.IsDir()
	}
	return ValidName(e.Name)
}

// ValidName reports whether name is one step down a path, and so cannot lead out of a bundle.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= tree.MaxName &&
		strings.IndexByte(name, '/') < 0 && strings.IndexByte(name, 0) < 0
}
