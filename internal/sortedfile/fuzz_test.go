package sortedfile

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// forge writes a table or a delta file: one block of any bytes under sound checksums, and then a tail.
func forge(t *testing.T, id Identity, format superblock.Format, records, tail []byte, keys int64) {
	w := blockWriter{id: id.sums(format), written: superblock.Size}
	if err := w.write(records, []Record{NewRecord(nil, nil, make([]byte, maxSmall+1))}); err != nil {
		t.Fatal(err)
	}
	body := append(w.buffer, tail...)
	header := id.header(format, frame.Variable{Name: frame.VarFileSize, Value: superblock.Size + int64(len(body))},
		frame.Variable{Name: frame.VarEntries, Value: keys}, frame.Variable{Name: varValueBytes, Value: maxSmall + 2})
	if err := id.create(format, append(header.Bytes(), body...)); err != nil {
		t.Fatal(err)
	}
}

func FuzzGeneration(f *testing.F) {
	small, large := NewRecord([]byte("a"), NewRoot().Append(nil), []byte("1")), NewRecord([]byte("b"), []byte{0, 0}, make([]byte, maxSmall+1))
	records := large.append(small.append(nil))
	f.Add(records, []byte{}, []byte{0, byte(len(records)), 1, 'a'}, int64(2))
	f.Add(records, bytes.Repeat([]byte{0xff}, 30), []byte{0xff, 0xff, 0x7f, 9, 0}, int64(1)<<60)
	f.Add([]byte{1, 0, 0, 'x', 1, 1, 0xff, 0xff, 0xff, 0x7f, 'y', 0}, []byte{0}, []byte{0, 0, 0}, int64(0))
	f.Fuzz(func(t *testing.T, records, tail, index []byte, keys int64) {
		if len(records) > maxRecords {
			t.Skip()
		}
		d := crashdisk.New(crashdisk.Options{})
		defer d.Close()
		id := Identity{Dir: d.Root(), Number: 1}
		forge(t, id, superblock.SortedTable, records, tail, keys)
		forge(t, id, superblock.SortedDelta, records, tail, keys)
		known := func(errs ...error) {
			for _, err := range errs {
				if err != nil && !errors.Is(err, fault.ErrDamaged) {
					t.Fatalf("an error of no known class: %v", err)
				}
			}
		}
		read := func(r *Record) error {
			DecodeAttrs(r.Attrs)
			_, err := r.ReadAll()
			return err
		}
		known(disk.ReplaceFile(id.path(superblock.SortedIndex), id.encodeDerived(superblock.SortedIndex, index), os.ModePerm))
		g, _, err := Salvage(id.Dir)
		if err != nil {
			t.Fatal(err)
		}
		defer g.Close()
		known(g.Delta.Replay(0, func(change []Record) { known(read(&change[0])) }, func(err error, _ []string) { known(err) }))
		if g.Table.Keys < 0 || g.Table.Keys > g.Table.Size {
			return // only a repair goes on from here, and it never sizes a filter by this count
		}
		known(g.Find([]byte("a"), read), g.Find([]byte("b"), read))
		cursor, err := g.Seek([]byte("b"))
		if known(err); err != nil {
			cursor = g.Table.Scan()
		}
		cursor.Lost = func(err error) { known(err) }
		for more := true; more; {
			if more, err = cursor.Next(); more {
				err = read(&cursor.Record)
			}
			known(err)
		}
	})
}
