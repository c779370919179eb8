package bundlefile

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/segfile"
)

// A row holds its tombstone twice. Damage to one copy then costs nothing, and
// cannot pass for a torn write, which would bring the deleted file back.
const (
	copySize = 64
	rowSize  = 2 * copySize
)

// PathHash stands for a path of any length. The zero PathHash is the root's.
type PathHash [sha256.Size]byte

// Child returns the hash of a name in this directory.
func (h PathHash) Child(name string) PathHash {
	var room [sha256.Size + 256]byte
	return sha256.Sum256(append(append(room[:0], h[:]...), name...))
}

// Deletions gives for each deleted path the newest origin that it is deleted in.
type Deletions map[PathHash]ID

// Add deletes a path up to an origin.
func (d Deletions) Add(path PathHash, upTo ID) { d[path] = d[path].Max(upTo) }

// AddAll adds others' deletions.
func (d Deletions) AddAll(others Deletions) {
	for path, upTo := range others {
		d.Add(path, upTo)
	}
}

// Tombstones is the end of a bundle.
type Tombstones struct {
	Deleted Deletions
	// Worn lists the offsets of rows that have lost one of their two copies.
	Worn []int64
	// Torn is set if an append did not finish.
	Torn bool

	durable int64   // the rows that later ones vouch for
	rows    int64   // up to the last sound one
	holes   []int64 // the torn rows before that one
}

// leading counts the sound rows before the first that is not.
func (t *Tombstones) leading() int64 {
	if len(t.holes) > 0 {
		return t.holes[0]
	}
	return t.rows
}

// appendRow encodes row number row. durable is how many rows are known to be synced.
func (h *Header) appendRow(dst []byte, row int64, path PathHash, upTo ID, durable int64) []byte {
	start := len(dst)
	dst = order.AppendUint64(upTo.append(append(dst, path[:]...)), uint64(durable))
	dst = order.AppendUint64(dst, h.ID.sum(dst[start:], row))
	return append(dst, dst[start:]...)
}

func (h *Header) appendSealedRows(dst []byte, deleted Deletions) []byte {
	paths := slices.SortedFunc(maps.Keys(deleted), func(a, b PathHash) int { return bytes.Compare(a[:], b[:]) })
	for row, path := range paths {
		dst = h.appendRow(dst, int64(row), path, deleted[path], 0)
	}
	return dst
}

// maxTornRows bounds an append, and so what a crash can leave unreadable.
const maxTornRows = 8192

func (h *Header) readTombstones(file disk.File, size int64) (Tombstones, error) {
	t := Tombstones{Deleted: Deletions{}}
	start, durable := h.tombstonesAt(), h.sealedRows
	rows := (size - start) / rowSize
	var torn []int64
	buffer := make([]byte, min(rows, maxTornRows)*rowSize)
	for row := int64(0); row < rows && len(torn) <= maxTornRows; {
		chunk := buffer[:min(rows-row, maxTornRows)*rowSize]
		if err := segfile.ReadFull(file, chunk, start+row*rowSize); err != nil {
			return t, err
		}
		for raw := range slices.Chunk(chunk, rowSize) {
			sound := raw[:copySize]
			if !h.soundCopy(sound, row) {
				sound = raw[copySize:]
			}
			if h.soundCopy(sound, row) {
				t.Deleted.Add(PathHash(sound), decodeID(sound[sha256.Size:]))
				durable, t.rows = max(durable, int64(order.Uint64(sound[48:]))), row+1
				if !bytes.Equal(raw[:copySize], raw[copySize:]) {
					t.Worn = append(t.Worn, start+row*rowSize)
				}
			} else {
				torn = append(torn, row)
			}
			row++
		}
	}
	if len(torn) > 0 && (torn[0] < durable || len(torn) > maxTornRows) {
		return t, &fault.Damage{Path: file.Path(), Offset: start + torn[0]*rowSize,
			Cause: "a tombstone fails its checksum", Remedy: copyAgain}
	}
	t.durable, t.Torn = durable, len(torn) > 0 || start+rows*rowSize < size
	t.holes = slices.DeleteFunc(torn, func(row int64) bool { return row >= t.rows })
	return t, nil
}

func (h *Header) soundCopy(raw []byte, row int64) bool {
	return order.Uint64(raw[copySize-8:]) == h.ID.sum(raw[:copySize-8], row)
}

// Delete durably appends a tombstone for each path that lacks one.
func Delete(bundle string, paths []PathHash) (err error) {
	file, err := disk.OpenFile(bundle, os.O_RDWR, 0)
	if errors.Is(err, syscall.EISDIR) {
		return fmt.Errorf("%w; name one of its bundles: the newest, to delete from them all", err)
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if len(paths) == 0 {
		_, _, err := readEnds(file)
		return err
	}
	if err := file.Lock(0, disk.Exclusive, true); err != nil {
		return err
	}
	for batch := range slices.Chunk(paths, maxTornRows) {
		if err := appendTombstones(file, batch); err != nil {
			return err
		}
	}
	return nil
}

func appendTombstones(file disk.File, paths []PathHash) error {
	h, t, err := readEnds(file)
	if err != nil {
		return err
	}
	// The new rows vouch for those before them, which a failed append may have left unsynced.
	if t.durable < t.rows {
		if err := segfile.Rewrite(file, h.tombstonesAt()+t.durable*rowSize, h.tombstonesAt()+t.rows*rowSize); err != nil {
			return err
		}
		if err := file.Sync(); err != nil {
			return err
		}
	}
	// New rows take the place of torn ones.
	durable := t.leading()
	var tail []byte
	for _, path := range paths {
		switch {
		case t.Deleted[path] == h.ID:
		case len(t.holes) > 0:
			if _, err := file.WriteAt(h.appendRow(nil, t.holes[0], path, h.ID, durable), h.tombstonesAt()+t.holes[0]*rowSize); err != nil {
				return err
			}
			t.holes = t.holes[1:]
		default:
			tail = h.appendRow(tail, t.rows+int64(len(tail)/rowSize), path, h.ID, durable)
		}
		t.Deleted[path] = h.ID
	}
	if err := segfile.WriteBehind(file, tail, h.tombstonesAt()+t.rows*rowSize); err != nil {
		return err
	}
	return file.Sync()
}

func readEnds(file disk.File) (Header, Tombstones, error) {
	h, info, err := readHeader(file)
	if err != nil {
		return h, Tombstones{}, err
	}
	t, err := h.readTombstones(file, info.Size)
	return h, t, err
}
