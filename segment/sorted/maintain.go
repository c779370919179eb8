package sorted

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/maint"
)

// sizeOf adds up a segment's own files.
func sizeOf(dir string) (total int64) {
	entries, _ := disk.ReadDir(dir) // the size only adorns a report
	for _, entry := range entries {
		if info, err := disk.Stat(filepath.Join(dir, entry.Name)); err == nil && info.Mode.IsRegular() {
			total += info.Size
		}
	}
	return total
}

// Compact compacts the segment in dir, or with To copies it, compacted, to a new one.
func Compact(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	s, err := Open(dir, Options{Write: !options.DryRun && options.To == ""})
	if err != nil {
		return maint.Report{}, err
	}
	report, err := s.compactJob(ctx, options)
	return report, errors.Join(err, s.Close())
}

func (s *Segment) compactJob(ctx context.Context, options maint.Options) (maint.Report, error) {
	if options.Keep != 0 || options.Compress != "" && options.Compress != "none" {
		return maint.Report{}, fmt.Errorf("%s: a sorted segment keeps no history and is not compressed; leave out --keep and --compress", s.dir)
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	usage, err := s.usage()
	if err != nil {
		return maint.Report{}, err
	}
	report, target := maint.Report{Files: usage.Files, BytesBefore: sizeOf(s.dir)}, s.dir
	if options.To != "" {
		target = options.To
		if unmade, err := sortedfile.Unmade(target); !unmade && !errors.Is(err, fs.ErrNotExist) {
			return report, fmt.Errorf("%s: %w; choose a new or empty directory for the copy", target, fs.ErrExist)
		}
	}
	switch {
	case options.DryRun:
		report.BytesAfter = report.BytesBefore - usage.DeadBytes
		return report, s.checkRoom(target)
	case options.To != "":
		err = s.copyTo(ctx, target, options.Progress)
	default:
		err = s.compact(ctx, options.Progress)
	}
	report.BytesAfter = sizeOf(target)
	return report, err
}

func (s *Segment) copyTo(ctx context.Context, dir string, progress func(done, total int64)) error {
	lock, unmade, err := lockUnmade(dir, Options{})
	if err != nil {
		return err
	}
	defer lock.Close()
	if !unmade {
		return fmt.Errorf("%s: %w; choose a new or empty directory for the copy", dir, fs.ErrExist)
	}
	if err := s.checkRoom(dir); err != nil {
		return err
	}
	if err := s.beginRead(); err != nil {
		return err
	}
	defer s.mu.RUnlock()
	w, err := startRewrite(sortedfile.NewStore(dir), s.gen, s.cache)
	if err != nil {
		return err
	}
	defer w.writer.Close()
	if progress != nil {
		w.progress = func(offset int64) { progress(offset, s.gen.Table.Size) }
	}
	if err := w.copyUntil(ctx, nil, true); err != nil {
		return err
	}
	return w.writer.Publish(ctx, s.gen.Delta.Root)
}

// lockFor takes the lock unless the job is a dry run.
func lockFor(dir string, options maint.Options) (release func(), err error) {
	if options.DryRun {
		return func() {}, sortedfile.Expect(dir)
	}
	lock, err := lockExisting(dir, Options{})
	if err != nil {
		return nil, err
	}
	return func() { lock.Close() }, nil
}

// Reindex writes the scarce index and the bloom filter again, from the table alone.
func Reindex(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	release, err := lockFor(dir, options)
	if err != nil {
		return maint.Report{}, err
	}
	defer release()
	s, err := Open(dir, Options{})
	if err != nil {
		return maint.Report{}, err
	}
	defer s.Close()
	report := maint.Report{BytesBefore: sizeOf(dir)}
	if err := s.gen.Reindex(ctx, options.DryRun); err != nil {
		return report, err
	}
	usage, err := s.Usage()
	report.Files, report.BytesAfter = usage.Files, sizeOf(dir)
	return report, err
}
