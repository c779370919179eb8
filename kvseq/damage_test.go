package kvseq_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	. "github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

func TestFlipEveryByte(t *testing.T) {
	for _, repr := range []kvseq.Repr{kvseq.Variable, kvseq.Short, kvseq.Fixed(3), kvseq.Preallocated(4)} {
		file := create(t, Disk(t).Path("f"), kvseq.Layout{Key: repr, Value: repr, DeleteFlag: true, Align: 8})
		add(t, file, "one", "old")
		Must(t, file.Delete(add(t, file, "two", "out")))
		if last := add(t, file, "one", "new"); repr == kvseq.Preallocated(4) {
			Must(t, file.SetValue(last, []byte("set")))
		}
		want, err := readAll(file)
		Must(t, err, file.Close())
		FlipEach(t, file.Path(), func(int64) error { return rightOrRefused(file.Path(), want, file.Stats()) })
	}
}

func rightOrRefused(path string, want []modelEntry, stats kvseq.Stats) error {
	file, err := kvseq.Open(path, kvseq.Options{})
	if err != nil {
		return err
	}
	defer file.Close()
	var lost int
	got := []modelEntry{}
	for entry, err := range file.Entries(kvseq.First) {
		var value []byte
		if err == nil {
			value, err = entry.Value()
		}
		read := modelEntry{entry.Pointer, string(entry.Key), string(value), entry.Deleted}
		if errors.Is(err, tree.ErrDamaged) {
			lost++
		} else if got = append(got, read); !slices.Contains(want, read) {
			return fmt.Errorf("read %+v: %w", read, err)
		}
	}
	report, err := kvseq.Check(context.Background(), path, maint.Options{Accurate: true})
	if err != nil || lost > 1 || len(got)+lost != len(want) || file.Stats() != stats || len(report.Findings) != 1 || report.Damaged() != (lost > 0) {
		return fmt.Errorf("%d entries read and %d lost, stats %+v, report %+v: %w", len(got), lost, file.Stats(), report, err)
	}
	if entry, err := file.Find([]byte("one")); entry.Pointer != want[2].pointer && !errors.Is(err, tree.ErrDamaged) {
		return fmt.Errorf("found the entry at %d: %w", entry.Pointer, err)
	}
	return nil
}

func TestDamageInALargeValueSparesItsOtherBlocks(t *testing.T) {
	file, value := create(t, Disk(t).Path("f"), kvseq.Layout{}), Noise(5*frame.BlockSize, 0)
	entry, err := file.At(add(t, file, "k", string(value)))
	Must(t, err, file.Sync())
	Flip(t, file.Path(), 4096+2*frame.BlockSize+100)
	var got bytes.Buffer
	_, err = entry.WriteTo(&got)
	if Want(t, err, tree.ErrDamaged); !bytes.Equal(got.Bytes(), value[:2*frame.BlockSize]) {
		t.Errorf("%d bytes came before the error", got.Len())
	}
	_, err = entry.ReadAt(make([]byte, 10), 3*frame.BlockSize)
	Must(t, err)
}

func TestCutOffEndIsReportedAndRolledBack(t *testing.T) {
	file := create(t, Disk(t).Path("f"), kvseq.Layout{})
	add(t, file, "a", "1")
	Must(t, file.Checkpoint())
	second := add(t, file, "b", "2")
	Must(t, file.Sync())
	contents, path := Read(t, file.Path()), Disk(t).Path("cut")
	for size := int(kvseq.First); size < len(contents); size++ {
		Write(t, path, contents[:size])
		cut := open(t, path, kvseq.Options{Write: true})
		_, err := readAll(cut)
		Want(t, err, tree.ErrDamaged)
		_, err = cut.Append(nil, nil)
		Want(t, err, tree.ErrDamaged)
		if err := cut.Rollback(); size < int(second) {
			Want(t, err, tree.ErrDamaged)
		} else {
			Must(t, err, wantSound(path))
		}
		cut.Close()
	}
}

func TestRepair(t *testing.T) {
	inner := create(t, Disk(t).Path("inner"), kvseq.Layout{})
	add(t, inner, "false", "entry")
	Must(t, inner.Close())
	var damaged []byte
	setup := func(d *crashdisk.Disk) error {
		file := create(t, d.Path("f"), kvseq.Layout{DeleteFlag: true})
		add(t, file, "first", "1")
		nameless := add(t, file, "holder", string(Read(t, inner.Path())))
		hurt := add(t, file, "hurt", "22222222")
		Must(t, file.Delete(add(t, file, "deleted", "3")), file.SetVariable("MINE", 5), file.Close())
		Flip(t, d.Path("f"), int64(nameless)+3)
		Flip(t, d.Path("f"), int64(hurt)+17)
		damaged = Read(t, d.Path("f"))
		return nil
	}
	var repaired bool
	Survive(t, 1, func(uint64) crashdisk.Workload {
		return crashdisk.Workload{
			Setup: func(d *crashdisk.Disk) error { repaired = false; return setup(d) },
			Run: func(d *crashdisk.Disk) error {
				report, err := kvseq.Repair(context.Background(), d.Path("f"), maint.Options{})
				if repaired = err == nil; repaired && (len(report.Findings) != 2 || report.Findings[1].Path != "hurt") {
					return fmt.Errorf("report: %+v", report)
				}
				return err
			},
			Verify: func(image *crashdisk.Disk) error {
				if !repaired && bytes.Equal(Read(t, image.Path("f")), damaged) {
					return nil
				}
				file := open(t, image.Path("f"), kvseq.Options{})
				got, err := readAll(file)
				if mine, _ := file.Variable("MINE"); len(got) != 2 || got[0].key != "first" || !got[1].deleted || mine != 5 ||
					!bytes.Equal(Read(t, image.Path("f.damaged")), damaged) {
					return fmt.Errorf("repaired to %+v: %w", got, err)
				}
				return wantSound(image.Path("f"))
			},
		}
	})
}

func FuzzOpen(f *testing.F) {
	const id = frame.FileID(1)
	entry := id.AppendHead(nil, 4096, []byte("key"), 0)
	f.Add(entry, int64(0), int64(0), int64(1), int64(len(entry)))
	f.Add(id.AppendHead(nil, 4096, nil, 1<<61), int64(0), int64(0), int64(1), int64(1<<62))
	f.Add(append(id.AppendHead(nil, 4096, nil, 0), make([]byte, 99)...), int64(kvseq.Short), int64(kvseq.Short), int64(8), int64(50))
	f.Add(bytes.Repeat([]byte{frame.Live}, 99), int64(kvseq.Preallocated(3)), int64(kvseq.Fixed(1<<30)), int64(0), int64(-9))
	f.Fuzz(func(t *testing.T, body []byte, keys, values, align, synced int64) {
		header, path := frame.NewHeader(""), Disk(t).Path("f")
		frame.SetAll(header, []frame.Variable{
			{Name: frame.VarFileID, Value: int64(id)}, {Name: frame.VarKeyRepr, Value: keys}, {Name: frame.VarValueRepr, Value: values},
			{Name: frame.VarAlign, Value: align}, {Name: frame.VarFileSize, Value: 4096 + synced}, {Name: frame.VarDeleteFlag, Value: 1},
		})
		Write(t, path, append(header.Bytes(), body...))
		file, err := kvseq.Open(path, kvseq.Options{})
		if err != nil {
			Want(t, err, tree.ErrDamaged)
			return
		}
		defer file.Close()
		for entry, err := range file.Entries(kvseq.First) {
			if entry.Next <= entry.Pointer || entry.Size > int64(len(body)) {
				t.Fatalf("entry %+v", entry)
			} else if err == nil {
				_, err = entry.WriteTo(io.Discard)
			}
			if err != nil {
				Want(t, err, tree.ErrDamaged)
			}
		}
	})
}
