// Package sorted is a key-value store in order of key: one immutable table, with a
// bloom filter and a scarce index, and a delta file of the changes since. When the
// changes pass a threshold they are compacted into a new table.
//
// One process at a time writes a segment, and any number read it without waiting.
// A change survives its process once it returns, and a loss of power after
// [Segment.Sync], [Segment.Close] or the sync interval.
package sorted

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/poll"
	"github.com/seqfs/seqfs/internal/sortedfile"
)

// The limits of a segment, in bytes.
const (
	MaxKey   = sortedfile.MaxKey
	MaxValue = sortedfile.MaxValue
)

// ErrNotFound is the error for a key that a segment does not hold. It matches [fs.ErrNotExist].
var ErrNotFound error = fault.NotFound("no such key")

// Options says how to open a segment. The zero Options opens it for reading.
type Options struct {
	// Write makes this the segment's writer until it is closed.
	Write bool
	// Create, with Write, makes the segment if it is missing.
	Create bool
	// LockWait is how long a writer waits for its turn; 30 seconds if 0.
	LockWait time.Duration
	// MountPoint, if set, is named to other writers, who then do not wait.
	MountPoint string
	// SyncInterval is how long a change stays unsynced at most; 5 seconds if 0.
	SyncInterval time.Duration
	// CompactAtKeys, if above 0, compacts once so many keys have changed.
	CompactAtKeys int
	// CompactAtBytes compacts once the delta file has so many bytes. If 0, that is
	// 4 MiB or the table's size, whichever is more. Whatever the thresholds, a delta
	// cache of 32 MiB is compacted.
	CompactAtBytes int64
	// Warn, if set, is told of trouble that fails no call: a damaged index, or a
	// compaction that had to be put off. It must not call the segment.
	Warn func(error)
}

// Segment is an open sorted segment. Its methods may be called concurrently.
type Segment struct {
	dir         string
	options     Options
	lock        disk.File           // a writer's
	lookout     *sortedfile.Lookout // a reader's
	stopSyncing func()

	// writing keeps changes, syncs and compactions apart. It comes before mu, which
	// they hold only for moments, so that reads go on meanwhile.
	writing  sync.Mutex
	bulk     *BulkWriter
	putOffAt int64 // the size of the delta file when a compaction last failed

	mu     sync.RWMutex
	gen    *sortedfile.Generation
	cache  *deltaCache // nil until it is needed
	closed bool

	changes atomic.Uint64 // counts what has altered the contents
	epoch   atomic.Uint64 // counts what has ended iterators
}

// Open opens a segment. Its delta cache, bloom filter and scarce index are each
// loaded when first needed.
func Open(dir string, options Options) (*Segment, error) {
	s := &Segment{dir: dir, options: options, lookout: sortedfile.NewLookout(dir), stopSyncing: func() {}}
	var err error
	switch {
	case options.Write && options.Create:
		s.lock, _, err = lockOrMake(dir, options)
	case options.Write:
		s.lock, err = lockExisting(dir, options)
	default:
		err = sortedfile.Expect(dir)
	}
	if err == nil && options.Write {
		// A writer that died may have left its switch of tables unsynced.
		err = disk.SyncDir(dir)
	}
	if err == nil {
		s.gen, err = s.openGeneration()
	}
	if err != nil {
		if s.lock != nil {
			s.lock.Close()
		}
		return nil, err
	}
	if options.Write {
		s.gen.Sweep()
		s.stopSyncing = poll.Every(s.syncPace(), func() { _ = s.Sync() }) // the next change reports a failure
	}
	return s, nil
}

// syncPace leaves half of the interval for the sync itself.
func (s *Segment) syncPace() time.Duration {
	return max(cmp.Or(s.options.SyncInterval, 5*time.Second)/2, time.Millisecond)
}

func (s *Segment) openGeneration() (*sortedfile.Generation, error) {
	gen, err := sortedfile.Open(s.dir, s.options.Write)
	if err == nil {
		gen.Warn = s.options.Warn
	}
	return gen, err
}

// Get returns a copy of a key's value, or [ErrNotFound]. It sees the last write,
// whichever process made it.
func (s *Segment) Get(key []byte) (value []byte, err error) {
	err = s.find(key, func(r *sortedfile.Record) (err error) {
		value, err = r.ReadAll()
		return err
	})
	return value, err
}

// Has reports whether the segment holds a key.
func (s *Segment) Has(key []byte) (bool, error) {
	err := s.find(key, func(*sortedfile.Record) error { return nil })
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// find calls found with a key's living record, which is valid during the call.
func (s *Segment) find(key []byte, found func(*sortedfile.Record) error) error {
	if err := s.beginRead(); err != nil {
		return err
	}
	defer s.mu.RUnlock()
	if r := s.cache.records[string(key)]; r != nil {
		if r.Deleted() {
			return ErrNotFound
		}
		return found(r)
	}
	outcome := ErrNotFound
	err := s.gen.Find(key, func(r *sortedfile.Record) error {
		outcome = nil
		return found(r)
	})
	if err != nil {
		return err
	}
	return outcome
}

// beginRead returns with mu held for reading, and the delta cache loaded and up to date.
func (s *Segment) beginRead() error {
	s.mu.RLock()
	if s.cache != nil && (s.options.Write || !s.lookout.Behind(s.behind)) {
		return nil
	}
	for {
		s.mu.RUnlock()
		if err := s.catchUp(); err != nil {
			return err
		}
		if s.mu.RLock(); s.cache != nil {
			return nil
		}
	}
}

// behind reports whether another process may have written.
func (s *Segment) behind() bool {
	info, err := s.gen.Delta.Stat()
	return err != nil || info.Size != s.gen.Delta.End || s.gen.Replaced()
}

func (s *Segment) catchUp() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return s.closedError()
	case s.options.Write && s.cache != nil:
		return nil
	case s.options.Write:
	case s.gen.Replaced():
		gen, err := s.openGeneration()
		if err != nil {
			return err
		}
		s.switchTo(gen)
	default:
		if err := s.gen.Delta.ReadHeader(); err != nil {
			return err
		}
	}
	delta, cache := s.gen.Delta, s.cache
	from, known := delta.End, delta.End
	if cache == nil {
		from, cache = 0, newDeltaCache()
	}
	err := delta.Replay(from, cache.apply, nil)
	if delta.End != known {
		s.changes.Add(1)
	}
	if s.cache = cache; err != nil {
		s.cache = nil
	}
	return err
}

func (s *Segment) closedError() error { return fmt.Errorf("%s: %w", s.dir, fs.ErrClosed) }

// switchTo needs mu.
func (s *Segment) switchTo(gen *sortedfile.Generation) {
	s.epoch.Add(1)
	s.changes.Add(1)
	s.gen.Close()
	s.gen, s.cache, s.putOffAt = gen, nil, 0
}

// DropCaches frees the delta cache, the bloom filter and the scarce index. Each is
// loaded again when it is next needed, and nothing else changes.
func (s *Segment) DropCaches() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cache = nil
	s.gen.Drop()
}

// Close makes all changes durable and frees the segment. It abandons an open [BulkWriter].
func (s *Segment) Close() (err error) {
	s.stopSyncing()
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.closed {
		return nil
	}
	if s.bulk != nil {
		s.bulk.end()
	}
	err = s.sync(true)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed, s.cache = true, nil
	s.epoch.Add(1)
	s.gen.Close()
	s.lookout.Close()
	if s.lock != nil {
		err = errors.Join(err, s.lock.Close())
	}
	return err
}
