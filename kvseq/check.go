package kvseq

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/maint"
)

// Check verifies the superblock and every key, and with Accurate every value. It
// changes nothing, and may run beside a writer.
func Check(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
	job := &container.Job{Context: ctx, Path: path, Options: options}
	f, err := Open(path, Options{})
	if err != nil {
		err = job.Found("", err)
		return job.Report, err
	}
	defer f.Close()
	err = f.check(job)
	return job.Report, err
}

func (f *File) check(job *container.Job) error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	job.Report.BytesBefore, job.Remedy = info.Size, strings.TrimPrefix(f.codec.Remedy, "run: ")
	var entries, degraded int64
	for entry, err := range f.Entries(First) {
		name := ""
		if err == nil {
			if entries++; !entry.Deleted {
				job.Report.Files++
			}
			if entry.degraded {
				degraded++
			}
			if job.Options.Accurate {
				if err = entry.verify(job); err != nil {
					name = keyname.Encode(string(entry.Key))
				}
			}
		}
		if err := errors.Join(job.Found(name, err), job.Advance(int64(entry.Next))); err != nil {
			return err
		}
	}
	if !job.Report.Damaged() && (entries != f.entries || job.Report.Files != f.live) && f.countsAreSettled() {
		_ = job.Found("", f.codec.Damage(0, fmt.Sprintf("the superblock counts %d entries and %d live ones, but there are %d and %d",
			f.entries, f.live, entries, job.Report.Files))) // it is damage, so nothing is returned
	}
	if f.header.Degraded() {
		job.Note("degraded", "one copy of the superblock is unsound; the next change mends it")
	}
	if degraded > 0 {
		job.Note("degraded", fmt.Sprintf("entries with a preallocated string that is sound in one copy only: %d", degraded))
	}
	if writing, _ := f.file.Locked(container.WriterSlot); !writing && info.Size > f.end {
		job.Note("unfinished", fmt.Sprintf("%d bytes at the end were never synced; the next change drops them", info.Size-f.end))
	}
	return nil
}

// countsAreSettled reports whether no entry has changed in place since the counts were stored.
func (f *File) countsAreSettled() bool {
	now, err := readHeader(f.file)
	return err == nil && !f.editing() && now.Value(varEdits) == f.header.Value(varEdits) && !f.codec.ofFileSystem()
}

// verify reads the value and the padding after it.
func (e Entry) verify(job *container.Job) error {
	if err := job.Verify(e, e.Size); err != nil {
		return err
	}
	end := e.valueAt + frame.StoredSize(e.Size)
	if e.codec.Value.preallocated() {
		end = e.valueAt + int64(2*e.codec.Value.cellSize())
	}
	if end == int64(e.Next) {
		return nil
	}
	padding := make([]byte, int64(e.Next)-end)
	if _, err := e.codec.File.ReadAt(padding, end); err != nil {
		return err
	}
	if slices.Max(padding) != 0 {
		job.Note("degraded", fmt.Sprintf("the padding at byte %d is not zero; no entry is affected", end))
	}
	return nil
}

// Repair replaces a damaged file with a copy of its sound entries, and keeps the
// original as path+".damaged". It reports each loss. Pointers change, and where
// the last entry of a key is lost, the one before it counts again.
func Repair(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
	if err := container.RefuseCompactOptions(path, options); err != nil {
		return maint.Report{}, err
	}
	f, err := Open(path, Options{Write: true})
	if err != nil {
		return maint.Report{}, err
	}
	defer f.Close()
	options.Accurate = true
	job := &container.Job{Context: ctx, Path: path, Options: options}
	if err := f.check(job); err != nil {
		return job.Report, err
	}
	header := f.codec.newHeader()
	for name, value := range f.header.All() {
		if _, own := header.Get(name); !own {
			err = errors.Join(err, header.Set(name, value))
		}
	}
	if err == nil {
		err = job.Salvage(header.Bytes(), func(draft string) error { return f.copySound(job, draft) }, Check)
	}
	return job.Report, err
}

func (f *File) copySound(job *container.Job, draft string) (err error) {
	to, err := Open(draft, Options{Write: true})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, to.Close()) }()
	for entry, err := range f.Entries(First) {
		var pointer Pointer
		if err == nil {
			pointer, err = to.AppendFrom(entry.Key, io.NewSectionReader(entry, 0, entry.Size))
		}
		if err == nil && entry.Deleted {
			err = to.Delete(pointer)
		}
		if err != nil && !errors.Is(err, fault.ErrDamaged) {
			return err
		} else if err := job.Advance(int64(entry.Next)); err != nil {
			return err
		}
	}
	return nil
}
