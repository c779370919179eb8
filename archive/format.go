package archive

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
)

// An archive starts with two copies of a header: the magic, the version, the file
// id, and the xxhash64 of those. Then come records, laid out by package frame. The
// first byte of a record's key is its kind:
//
//	P  a part: 1 MiB of the contents of the next element
//	E  an element, with the rest of its contents
//	C  a commit: all before it was synced
//
// An element's key goes on, in big-endian:
//
//	offset  size  field
//	1       1     codec: 0 none, 1 gzip (each part and the rest on its own)
//	2       8     time, in Unix seconds
//	10      4     and nanoseconds
//	14      8     length of the contents
//	22      8     bytes that its parts take, just before it
//	30      2     length of the name
//	32      ...   name, then comment
const (
	magic      = "#!SEQAR\n"
	version    = 1
	copySize   = 32
	headerSize = 2 * copySize

	kindPart    = 'P'
	kindElement = 'E'
	kindCommit  = 'C'

	partSize = frame.GroupSize
	nameAt   = 32
	// smallestPart is a part's head, which bounds how many parts some bytes can hold.
	smallestPart = 1 + frame.SumSize + 3
)

// The longest name and comment, in bytes.
const (
	MaxName    = 4096
	MaxComment = 32 << 10
)

// Is reports whether a file starts as an archive does, even as a damaged or newer one.
func Is(file io.ReaderAt) bool {
	raw := make([]byte, headerSize)
	_, _ = file.ReadAt(raw, 0) // what cannot be read stays zero
	return bytes.HasPrefix(raw, []byte(magic)) || bytes.HasPrefix(raw[copySize:], []byte(magic))
}

func newHeader() []byte {
	raw := binary.BigEndian.AppendUint64([]byte(magic), version)
	raw = binary.BigEndian.AppendUint64(raw, rand.Uint64())
	raw = binary.BigEndian.AppendUint64(raw, xxhash.Sum64(raw))
	return append(raw, raw...)
}

func (a *Archive) readHeader() error {
	raw := make([]byte, headerSize)
	n, err := a.medium.ReadAt(raw, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	// A crash while an empty file was made an archive can leave zeros.
	if size, err := a.medium.Size(); err != nil {
		return err
	} else if a.writable && size <= headerSize && slices.Max(raw) == 0 {
		raw, n = newHeader(), headerSize
		if _, err := a.medium.WriteAt(raw, 0); err != nil {
			return err
		} else if err := a.medium.Sync(); err != nil {
			return err
		}
	}
	if !Is(bytes.NewReader(raw)) {
		return fmt.Errorf("%s is not an archive: %w; check the path", a.source.Path, fault.ErrForeign)
	}
	for header := range slices.Chunk(raw, copySize) {
		if n < headerSize || binary.BigEndian.Uint64(header[24:]) != xxhash.Sum64(header[:24]) {
			continue
		} else if found := binary.BigEndian.Uint64(header[8:]); found > version {
			return fault.Newer(a.source.Path, int64(found), version)
		}
		a.source.ID = frame.FileID(binary.BigEndian.Uint64(header[16:]))
		a.degraded = !bytes.Equal(raw[:copySize], raw[copySize:])
		return nil
	}
	return &fault.Damage{Path: a.source.Path, Cause: "neither copy of the header is whole"}
}

type record struct {
	kind     byte
	key      []byte
	at, next int64
	value    container.Value
}

func (r record) verify() error {
	_, err := container.Copy(io.Discard, r.value, r.value.Size)
	return err
}

func (a *Archive) readRecord(window *container.Window, offset int64) (record, error) {
	for needed := frame.MaxPrefix; ; {
		p, err := window.Peek(offset, needed)
		if err != nil {
			return record{}, err
		}
		head, err := a.source.ID.ParseHead(p, offset)
		switch {
		case errors.Is(err, frame.ErrShort) && len(p) >= needed:
			needed = head.Size
			continue
		case err != nil:
		case head.Deleted || len(head.Key) == 0 || head.ValueLen > 2*partSize:
			err = frame.ErrNoEntry
		case head.EntrySize() > window.End-offset:
			err = frame.ErrShort
		default:
			value := container.Value{Source: &a.source, Start: offset + int64(head.Size), Size: head.ValueLen, Buffered: p[head.Size:]}
			return record{head.Key[0], head.Key, offset, offset + head.EntrySize(), value}, nil
		}
		return record{}, a.source.Damage(offset, err.Error())
	}
}

func (a *Archive) appendRecord(dst []byte, offset int64, key, value []byte) []byte {
	base := offset - int64(len(dst))
	dst = a.source.ID.AppendHead(dst, offset, key, int64(len(value)))
	for group := range slices.Chunk(value, frame.GroupSize) {
		dst = a.source.ID.AppendSums(append(dst, group...), base+int64(len(dst)), group)
	}
	return dst
}

// lastCommit returns the end of the last commit record between two offsets, or 0.
func (a *Archive) lastCommit(from, to int64) (int64, error) {
	const commitSize = 1 + frame.SumSize + 3
	ending := []byte{1, 0, kindCommit}
	for step := int64(4 << 10); to-from >= commitSize; step = min(4*step, 1<<20) {
		start := max(from, to-step)
		block := make([]byte, to-start)
		if _, err := a.medium.ReadAt(block, start); err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		for {
			end := bytes.LastIndex(block, ending) + len(ending)
			if end < commitSize {
				break
			}
			if head, err := a.source.ID.ParseHead(block[end-commitSize:end], start+int64(end-commitSize)); err == nil && !head.Deleted {
				return start + int64(end), nil
			}
			block = block[:end-1]
		}
		to = start + commitSize - 1
	}
	return 0, nil
}

func elementKey(h Header, size, parts int64) []byte {
	key := []byte{kindElement, 0}
	if h.Gzip {
		key[1] = 1
	}
	key = binary.BigEndian.AppendUint64(key, uint64(h.Time.Unix()))
	key = binary.BigEndian.AppendUint32(key, uint32(h.Time.Nanosecond()))
	key = binary.BigEndian.AppendUint64(key, uint64(size))
	key = binary.BigEndian.AppendUint64(key, uint64(parts))
	key = binary.BigEndian.AppendUint16(key, uint16(len(h.Name)))
	return append(append(key, h.Name...), h.Comment...)
}

func (a *Archive) decodeElement(r record) (Element, error) {
	if key := r.key; r.kind == kindElement && len(key) >= nameAt {
		size, parts := binary.BigEndian.Uint64(key[14:]), binary.BigEndian.Uint64(key[22:])
		commentAt := nameAt + int(binary.BigEndian.Uint16(key[30:]))
		if key[1] <= 1 && commentAt <= len(key) && parts <= uint64(r.at-headerSize) && size/partSize <= parts/smallestPart && int64(size) >= 0 {
			return Element{
				Header: Header{
					Name: string(key[nameAt:commentAt]), Comment: string(key[commentAt:]), Gzip: key[1] == 1,
					Time: time.Unix(int64(binary.BigEndian.Uint64(key[2:])), int64(binary.BigEndian.Uint32(key[10:]))),
				},
				Size: int64(size), StoredSize: int64(parts) + r.next - r.at, Offset: r.at, Next: r.next,
				archive: a, rest: r.value,
			}, nil
		}
	}
	return Element{}, a.source.Damage(r.at, "the record describes no element")
}
