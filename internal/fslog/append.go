package fslog

import (
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/superblock"
)

const (
	firstBuffer = 32 << 10
	fullBuffer  = 2 << 20
	// The cushion is reserved past the end for deletions alone, so that they work
	// on a full disk. It is a part of the file's size, between these bounds.
	minCushion, maxCushion = 256 << 10, 64 << 20
	cushionShare           = 32
	writebackStep          = 4 << 20
)

// MaxEntrySize bounds the room that an entry with a value of this length takes.
func MaxEntrySize(valueLen int) int64 {
	return frame.MaxPrefix + fsrecord.MaxKey + frame.StoredSize(int64(valueLen))
}

// buffer holds entries that may not be in the file yet. Its slice keeps its full
// length, so that appending changes nothing that a reader looks at.
type buffer struct {
	offset int64
	bytes  []byte
}

// tail is the end of a log that is being written: one buffer fills while the
// other goes to the file.
type tail struct {
	filling, leaving buffer
	used             int
	writing          sync.WaitGroup
	reserved         int64
	promised         int64 // reserved at a user's request, up to this offset
	writebackFrom    int64
}

func (t *tail) start(end int64) {
	t.filling, t.leaving, t.used = buffer{offset: end}, buffer{offset: end}, 0
	t.reserved, t.promised, t.writebackFrom = end, end, end
}

func (t *tail) wait() { t.writing.Wait() }

// End is the offset of the next entry.
func (l *Log) End() int64 { return l.tail.filling.offset + int64(l.tail.used) }

// Failure says why nothing more can be written, if that is so.
func (l *Log) Failure() error {
	if failure := l.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Fail stops all writing for good. After a failed write or sync the kernel may
// have dropped the bytes, so trying again could only hide the loss.
func (l *Log) Fail(cause error) error {
	l.failure.CompareAndSwap(nil, &cause)
	return l.Failure()
}

// Resume readies the log for appending at end, dropping a torn tail past it.
func (l *Log) Resume(end int64, guard sync.Locker) error {
	if l.Size() > end {
		// Unless the cut is durable, sound entries beyond the tear could come back.
		if err := l.file.Truncate(end); err != nil {
			return err
		}
		if err := l.file.Sync(); err != nil {
			return l.Fail(err)
		}
		l.size.Store(end)
	}
	guard.Lock()
	l.tail.start(end)
	guard.Unlock()
	return nil
}

// Reserve makes sure that the disk has room for length more bytes. Only a
// deletion may use up the cushion.
func (l *Log) Reserve(length int64, deletion bool) error {
	if l.config.Staged {
		return l.Failure()
	}
	end := l.End()
	need := end + length
	if !deletion {
		need += min(max(end/cushionShare, minCushion), maxCushion)
	}
	if need < 0 {
		return fmt.Errorf("%s: the store would pass its limit of 2^63-1 bytes", l.file.Path())
	} else if need <= l.tail.reserved {
		return nil
	}
	from := max(l.tail.reserved, end)
	// Large stores take larger steps, but a small one should not look big.
	generous := need + min(max(end/8, minCushion), 16*frame.DefaultIncrement)
	if l.file.Reserve(from, generous-from) == nil {
		need = generous
	} else if err := l.file.Reserve(from, need-from); err != nil {
		return err
	}
	l.tail.reserved = need
	return nil
}

// Promise reserves room for length bytes beyond what has been promised before.
func (l *Log) Promise(length int64) error {
	total := max(l.tail.promised-l.End(), 0) + frame.StoredSize(length) + length/64
	space, err := disk.SpaceAt(l.file.Path())
	if err != nil {
		return err
	}
	// A reservation that fails half-way would leave the disk full.
	if total < length || total > space.Free+l.tail.reserved-l.End() {
		return fmt.Errorf("%s: no room for %d more bytes: %w", l.file.Path(), length, syscall.ENOSPC)
	}
	if err := l.Reserve(total, false); err != nil {
		return err
	}
	l.tail.promised = l.End() + total
	return nil
}

// Spare is the most room that can be reserved past the end, by this writer or the one before.
func (l *Log) Spare() int64 { return max(l.tail.reserved-l.End(), minCushion) }

// Release gives back the room past the end, but for a small cushion if asked.
func (l *Log) Release(keepCushion bool, guard sync.Locker) error {
	if err := l.Flush(guard); err != nil {
		return err
	}
	end := l.End()
	if err := l.file.Truncate(end); err != nil {
		return err
	}
	l.tail.reserved, l.tail.promised = end, end
	if keepCushion {
		_ = l.file.Reserve(end, minCushion) // the next writer tries again
	}
	return nil
}

// Append adds an entry, for which room has been reserved, and returns its offset and size.
func (l *Log) Append(key, value []byte, guard sync.Locker) (offset, size int64) {
	t := &l.tail
	if need := frame.MaxPrefix + len(key) + int(frame.StoredSize(int64(len(value)))); t.used+need > len(t.filling.bytes) {
		l.rotate(max(need, min(max(4*len(t.filling.bytes), firstBuffer), fullBuffer)), guard)
	}
	offset = l.End()
	entry := l.ID.AppendHead(t.filling.bytes[t.used:t.used], offset, key, int64(len(value)))
	valueAt := len(entry)
	entry = append(entry, value...)
	// The copy is what gets summed, in case the caller's bytes change meanwhile.
	entry = l.ID.AppendSums(entry, offset+int64(valueAt), entry[valueAt:])
	t.used += len(entry)
	return offset, int64(len(entry))
}

// rotate sends the filling buffer on its way, and starts one of at least this capacity.
func (l *Log) rotate(capacity int, guard sync.Locker) {
	t := &l.tail
	t.wait()
	end, spare := l.End(), t.leaving.bytes
	if cap(spare) < capacity || l.Failure() != nil {
		spare = make([]byte, capacity)
	}
	l.cover(end, guard)
	guard.Lock()
	t.leaving = buffer{t.filling.offset, t.filling.bytes[:t.used]}
	t.filling, t.used = buffer{end, spare[:cap(spare)]}, 0
	guard.Unlock()
	if leaving := t.leaving; len(leaving.bytes) > 0 && l.Failure() == nil {
		t.writing.Go(func() { l.write(leaving) })
	}
}

func (l *Log) write(leaving buffer) {
	if _, err := l.file.WriteAt(leaving.bytes, leaving.offset); err != nil {
		_ = l.Fail(err) // the next caller gets it
		return
	}
	end := leaving.offset + int64(len(leaving.bytes))
	l.size.Store(end)
	if from, to := l.tail.writebackFrom, end/writebackStep*writebackStep; to > from {
		l.file.Advise(from, to-from, disk.StartWriting)
		l.tail.writebackFrom = to
	}
}

// Send starts writing all that has been appended to the file.
func (l *Log) Send(guard sync.Locker) {
	if l.tail.used > 0 && l.Failure() == nil {
		l.rotate(len(l.tail.filling.bytes), guard)
	}
}

// Flush writes all that has been appended to the file, where other processes see it.
func (l *Log) Flush(guard sync.Locker) error {
	l.Send(guard)
	l.tail.wait()
	return l.Failure()
}

// Sync makes the file durable up to an offset that has been flushed, then notes
// that in the superblock, with the number of entries. It may run beside appends.
//
// The note itself becomes durable with the next sync. Until then it is a lower
// bound, which is all that telling damage from a torn tail needs.
func (l *Log) Sync(end, entries int64) error {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	if err := l.Failure(); err != nil || end <= l.Synced() && !l.header.Degraded() {
		return err
	}
	if err := l.file.Sync(); err != nil {
		return l.Fail(err)
	}
	if end > l.Synced() {
		NoteSynced(l.header, end, entries, time.Now().Unix())
		l.synced.Store(end)
	}
	if l.config.NoCache {
		l.file.Advise(0, 0, disk.DontNeed)
	}
	if err := l.header.Write(l.file); err != nil {
		return l.Fail(err)
	}
	return nil
}

// NoteSynced sets the variables of a checkpoint.
func NoteSynced(header *superblock.Block, end, entries, unixTime int64) {
	frame.SetAll(header, []frame.Variable{
		{Name: frame.VarFileSize, Value: end}, {Name: frame.VarSyncSize, Value: end}, {Name: frame.VarSyncTime, Value: unixTime},
		{Name: frame.VarEntries, Value: entries}, {Name: frame.VarLive, Value: entries},
	})
}

// Seal makes the superblock's note durable and repeats it in the other slot, so
// that damage to either loses nothing of it.
func (l *Log) Seal() error {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	if err := l.Failure(); err != nil {
		return err
	}
	if err := l.file.Sync(); err != nil {
		return l.Fail(err)
	}
	return l.header.Write(l.file)
}

// UsualEntrySize estimates the room that an entry with a value of this length takes.
func UsualEntrySize(valueLen int) int64 { return 64 + frame.StoredSize(int64(valueLen)) }
