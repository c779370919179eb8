package fsindex

import (
	"encoding/binary"
	"errors"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

const writeBuffer = 256 << 10

var errAbandoned = errors.New("the index was closed")

// runWriter streams the rows of some layers into a new run.
type runWriter struct {
	runHeader
	file    disk.File
	id      frame.FileID
	abandon *atomic.Bool
	offset  int64 // of buffer
	buffer  []byte
	sums    []byte
	filter  []uint64
}

func (w *runWriter) write(source *layers) error {
	w.offset = superblock.Size
	w.filterWords = source.count(Names)*filterBitsPerName/64 + 1
	w.filter = make([]uint64, w.filterWords)
	for table := range TableCount {
		// Only the oldest run has nothing beneath it for a tombstone to hide.
		cursor := Cursor{tombstones: w.from > superblock.Size}
		cursor.seek(source, table, Key{}, MaxKey)
		if err := w.writeTable(table, &cursor); err != nil {
			return err
		}
	}
	w.filterAt = w.position()
	for _, word := range w.filter {
		w.buffer = little.AppendUint64(w.buffer, word)
		if err := w.spill(); err != nil {
			return err
		}
	}
	if err := w.writePages(len(w.buffer)); err != nil {
		return err
	}
	if _, err := w.file.WriteAt(w.sums, w.offset); err != nil {
		return err
	}
	header := superblock.New(superblock.FsysRun, Version)
	variables := []frame.Variable{{Name: frame.VarFileID, Value: int64(w.id)}, {Name: varSums, Value: w.offset}}
	for _, field := range w.fields() {
		variables = append(variables, frame.Variable{Name: field.name, Value: *field.value})
	}
	frame.SetAll(header, variables)
	_, err := w.file.WriteAt(header.Bytes(), 0)
	return err
}

func (w *runWriter) position() int64 { return w.offset + int64(len(w.buffer)) }

func (w *runWriter) writeTable(table Table, cursor *Cursor) error {
	var fences, names []byte
	var last Key
	addFence := func(key Key) {
		fences = little.AppendUint64(little.AppendUint64(little.AppendUint64(fences, key.A), key.B), uint64(w.position()))
	}
	for rows := make([]Row, 0, blockRows); ; rows, names = rows[:0], names[:0] {
		for len(rows) < blockRows && cursor.Next() {
			row := cursor.Row
			switch table {
			case Names:
				word, mask := filterProbe(row.Key, w.filterWords)
				w.filter[word] |= mask
			case Entries:
				row.Y = packName(len(names), len(cursor.Name))
				names = append(names, cursor.Name...)
			}
			rows = append(rows, row)
		}
		if len(rows) == 0 {
			break
		}
		addFence(rows[0].Key)
		last = rows[len(rows)-1].Key
		w.rows[table] += int64(len(rows))
		w.buffer = appendBlock(w.buffer, rows, names)
		if err := w.spill(); err != nil {
			return err
		}
	}
	if cursor.Err() != nil || w.rows[table] == 0 {
		return cursor.Err()
	}
	addFence(last)
	w.fencesAt[table] = w.position()
	w.buffer = append(w.buffer, fences...)
	return w.spill()
}

func (w *runWriter) spill() error {
	if len(w.buffer) < writeBuffer {
		return nil
	}
	if w.abandon.Load() {
		return errAbandoned
	}
	return w.writePages(len(w.buffer) / pageSize * pageSize)
}

func (w *runWriter) writePages(length int) error {
	for at := 0; at < length; at += pageSize {
		w.sums = binary.BigEndian.AppendUint64(w.sums, w.id.Sum(w.buffer[at:min(at+pageSize, length)], w.offset+int64(at)))
	}
	if _, err := w.file.WriteAt(w.buffer[:length], w.offset); err != nil {
		return err
	}
	w.offset += int64(length)
	w.buffer = w.buffer[:copy(w.buffer, w.buffer[length:])]
	return nil
}
