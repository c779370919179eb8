package sorted

import (
	"cmp"
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/sortedfile"
)

const leastCompactBytes = 4 << 20

// Put sets a key's value.
func (s *Segment) Put(key, value []byte) error {
	if err := checkSizes(key, int64(len(value))); err != nil {
		return err
	}
	var room [16]byte
	return s.change(sortedfile.NewRecord(key, sortedfile.Attrs{Mtime: time.Now()}.Append(room[:0]), value))
}

// Delete removes a key. One that is missing is no error.
func (s *Segment) Delete(key []byte) error {
	if err := checkSizes(key, 0); err != nil {
		return err
	}
	return s.change(sortedfile.Record{Key: key})
}

func checkSizes(key []byte, valueSize int64) error {
	if len(key) > MaxKey {
		return fmt.Errorf("a key of %d bytes is over the limit of 64 KiB (%w); use a shorter one", len(key), syscall.ENAMETOOLONG)
	}
	if valueSize > MaxValue {
		return fmt.Errorf("%w: a sorted segment holds values of up to 256 MiB; keep larger files in a hashed store", syscall.EFBIG)
	}
	return nil
}

func (s *Segment) change(records ...sortedfile.Record) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.commit(records...); err != nil {
		return err
	}
	s.compactIfDue()
	return nil
}

// beginWrite needs s.writing. Once it succeeds, the cache stays loaded while that is held.
func (s *Segment) beginWrite() error {
	switch {
	case s.closed:
		return s.closedError()
	case !s.options.Write:
		return fmt.Errorf("%s: %w; open the segment with Options.Write", s.dir, syscall.EROFS)
	case s.bulk != nil:
		return fmt.Errorf("%s is %w by a bulk writer; commit or close that first", s.dir, fault.ErrInUse)
	case s.gen.Delta.Failure != nil:
		return s.gen.Delta.Failure
	}
	if err := s.beginRead(); err != nil {
		return err
	}
	s.mu.RUnlock()
	return s.gen.Delta.Recover()
}

// commit stores records as one atomic change. It needs s.writing.
func (s *Segment) commit(records ...sortedfile.Record) error {
	if err := s.beginWrite(); err != nil {
		return err
	}
	if err := s.gen.Delta.Append(records); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cache.apply(records)
	s.changes.Add(1)
	return nil
}

// compactIfDue needs s.writing. The change that called for it is stored whatever happens here.
func (s *Segment) compactIfDue() {
	s.mu.RLock()
	cache, size := s.cache, s.gen.Delta.Bytes()
	s.mu.RUnlock()
	if cache == nil || s.putOffAt > 0 && size < s.putOffAt+max(s.putOffAt/2, leastCompactBytes) {
		return
	}
	if size < cmp.Or(s.options.CompactAtBytes, max(leastCompactBytes, s.gen.Table.Size)) && cache.memory < maxCacheMemory &&
		(s.options.CompactAtKeys <= 0 || len(cache.records) < s.options.CompactAtKeys) {
		return
	}
	if err := s.compact(context.Background(), nil); err != nil {
		if s.putOffAt = size; s.options.Warn != nil {
			s.options.Warn(fmt.Errorf("compaction is put off: %w", err))
		}
	}
}

// Sync makes every change so far survive a loss of power. After a failure the
// segment takes no more changes.
func (s *Segment) Sync() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.closed {
		return s.closedError()
	}
	return s.sync(false)
}

// sync needs s.writing.
func (s *Segment) sync(settle bool) error {
	if !s.options.Write {
		return nil
	}
	s.mu.RLock() // against a reader that loads the cache
	defer s.mu.RUnlock()
	if !s.gen.Delta.Writable() {
		return s.gen.Delta.Failure
	}
	return s.gen.Delta.Sync(settle)
}
