package sorted

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/superblock"
)

// rewrite copies a segment's living records into a new table.
type rewrite struct {
	writer   *sortedfile.Writer
	old      merger
	next     *sortedfile.Record // taken from old, and not yet written
	progress func(offset int64)
}

// startRewrite writes the generation after the given one, which may be another store's.
func startRewrite(after sortedfile.Identity, gen *sortedfile.Generation, cache *deltaCache) (*rewrite, error) {
	writer, err := sortedfile.NewWriter(after)
	return &rewrite{writer: writer, old: merger{table: gen.Table.Scan(), changed: cache.from(nil)}}, err
}

// copyUntil writes the old records that come before a key and drops the one that
// has it. With all set it writes every one.
func (w *rewrite) copyUntil(ctx context.Context, key []byte, all bool) (err error) {
	for count := 0; ; count++ {
		if w.next == nil {
			if w.next, err = w.old.next(); w.next == nil {
				return err
			}
		}
		order := -1
		if !all {
			order = bytes.Compare(w.next.Key, key)
		}
		if order > 0 {
			return nil
		}
		if order < 0 {
			err = w.writer.Add(w.next)
		}
		if count%256 == 0 || !w.next.InMemory() {
			if err = cmp.Or(err, ctx.Err()); w.progress != nil {
				w.progress(w.old.table.Offset())
			}
		}
		if w.next = nil; err != nil {
			return err
		}
	}
}

// Compact folds the changes into a new table. Reads go on meanwhile and changes wait.
// A crash leaves the old table with its changes, or the new one.
func (s *Segment) Compact(ctx context.Context) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.compact(ctx, nil)
}

// compact needs s.writing.
func (s *Segment) compact(ctx context.Context, progress func(done, total int64)) error {
	if err := s.beginWrite(); err != nil {
		return err
	}
	if err := s.checkRoom(s.dir); err != nil {
		return err
	}
	w, err := startRewrite(s.gen.Identity, s.gen, s.cache)
	if err != nil {
		return err
	}
	defer w.writer.Close()
	if total := s.gen.Table.Size; progress != nil {
		w.progress = func(offset int64) { progress(offset, total) }
	}
	return s.finishRewrite(ctx, w)
}

func (s *Segment) checkRoom(dir string) error {
	space, err := disk.SpaceAt(dir)
	if err != nil || space.Total == 0 || space.Free > 2*(s.gen.Table.Size+s.gen.Delta.End)+1<<20 {
		return nil
	}
	usage, err := s.usage()
	if needed := usage.LiveBytes + usage.LiveBytes/32 + 4*superblock.Size; err == nil && space.Free < needed {
		err = fmt.Errorf("%s: %w: compaction needs about %d bytes and %d are free; make room, or use: filesys compact --to NEW",
			dir, syscall.ENOSPC, needed, space.Free)
	}
	return err
}

// finishRewrite needs s.writing.
func (s *Segment) finishRewrite(ctx context.Context, w *rewrite) error {
	if err := w.copyUntil(ctx, nil, true); err != nil {
		return err
	}
	err := w.writer.Publish(ctx, s.gen.Delta.Root)
	if !w.writer.Switched() {
		return err
	}
	gen, openErr := s.openGeneration()
	s.mu.Lock()
	if openErr == nil {
		s.switchTo(gen)
	}
	if err = cmp.Or(err, openErr); err != nil {
		// It is not known which delta file a crash would leave in force.
		err = s.gen.Delta.Fail(err)
	}
	s.mu.Unlock()
	if err == nil {
		gen.Sweep()
	}
	return err
}

// BulkWriter adds many keys in ascending order, straight into a new table and so
// far faster than [Segment.Put]. None of them shows until Commit, and then all do.
type BulkWriter struct {
	segment *Segment
	rewrite *rewrite
	attrs   []byte
	last    []byte
	started bool
	err     error
}

// BulkWriter opens a bulk writer, which ends all open iterators. Until it is
// committed or closed, the segment can be read but refuses other changes.
func (s *Segment) BulkWriter() (*BulkWriter, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.beginWrite(); err != nil {
		return nil, err
	}
	w, err := startRewrite(s.gen.Identity, s.gen, s.cache)
	if err != nil {
		return nil, err
	}
	s.epoch.Add(1)
	s.bulk = &BulkWriter{segment: s, rewrite: w, attrs: sortedfile.Attrs{Mtime: time.Now()}.Append(nil)}
	return s.bulk, nil
}

// Put sets the value of a key, which must come after the last one given.
func (w *BulkWriter) Put(key, value []byte) error {
	w.segment.writing.Lock()
	defer w.segment.writing.Unlock()
	if err := cmp.Or(w.err, checkSizes(key, int64(len(value)))); err != nil {
		return err
	}
	if w.started && bytes.Compare(key, w.last) <= 0 {
		return fmt.Errorf("key %q does not come after %q (%w); sort the keys, or use Segment.Put", key, w.last, fs.ErrInvalid)
	}
	w.last, w.started = append(w.last[:0], key...), true
	if w.err = w.rewrite.copyUntil(context.Background(), key, false); w.err == nil {
		record := sortedfile.NewRecord(key, w.attrs, value)
		w.err = w.rewrite.writer.Add(&record)
	}
	return w.err
}

// Commit makes the keys visible and durable, and closes the writer.
func (w *BulkWriter) Commit(ctx context.Context) error {
	w.segment.writing.Lock()
	defer w.segment.writing.Unlock()
	defer w.end()
	if w.err != nil {
		return w.err
	}
	return w.segment.finishRewrite(ctx, w.rewrite)
}

// Close abandons the keys unless they were committed.
func (w *BulkWriter) Close() error {
	w.segment.writing.Lock()
	defer w.segment.writing.Unlock()
	w.end()
	return nil
}

func (w *BulkWriter) end() {
	if w.segment.bulk == w {
		w.rewrite.writer.Close()
		w.segment.bulk, w.err = nil, fmt.Errorf("the bulk writer of %w", w.segment.closedError())
	}
}
