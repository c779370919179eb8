package fslog

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/superblock"
)

const (
	// From this length on, a system call costs less than the mapping's page faults.
	mappedReadLimit = 64 << 10
	usualHead       = 256
	// DefaultReadAhead serves when [Config.ReadAhead] is 0.
	DefaultReadAhead = 16 << 20
)

// Value locates the value of an entry.
type Value struct{ Offset, Length int64 }

// inMemory returns the bytes from offset on, as far as they lie together in memory.
func (l *Log) inMemory(offset int64) []byte {
	if size := l.Size(); offset < size {
		if size <= int64(len(l.mapped)) {
			return l.mapped[offset:size]
		}
		return nil
	}
	if at := offset - l.tail.filling.offset; at >= 0 && at < int64(len(l.tail.filling.bytes)) {
		return l.tail.filling.bytes[at:]
	}
	if at := offset - l.tail.leaving.offset; at >= 0 && at < int64(len(l.tail.leaving.bytes)) {
		return l.tail.leaving.bytes[at:]
	}
	return nil
}

// Record reads and verifies the record at an offset. Its names may point into the mapping.
func (l *Log) Record(offset int64, into *fsrecord.Record) (Value, error) {
	if offset < superblock.Size {
		return Value{}, l.Damage(offset, frame.ErrNoEntry.Error())
	}
	l.noteRead(offset)
	var head frame.Head
	var err error
	if raw := l.inMemory(offset); raw != nil {
		head, err = l.ID.ParseHead(raw, offset)
	} else {
		for _, length := range []int64{usualHead, frame.MaxPrefix + fsrecord.MaxKey} {
			raw = make([]byte, max(min(length, l.Size()-offset), 1))
			if err := l.readFull(raw, offset); err != nil {
				return Value{}, err
			}
			if head, err = l.ID.ParseHead(raw, offset); !errors.Is(err, frame.ErrShort) {
				break
			}
		}
	}
	if err == nil {
		err = decode(head, into)
	}
	if err != nil {
		return Value{}, l.Damage(offset, err.Error())
	}
	return Value{offset + int64(head.Size), head.ValueLen}, nil
}

func decode(head frame.Head, into *fsrecord.Record) error {
	if head.Deleted {
		return frame.ErrNoEntry
	}
	return into.Decode(head.Key, head.ValueLen)
}

var scratch = sync.Pool{New: func() any { return new([]byte) }}

// ReadValue fills into from a value, skipping its first bytes, and verifies the blocks that it touches.
func (l *Log) ReadValue(value Value, skip int64, into []byte) error {
	if len(into) == 0 {
		return nil
	}
	first := skip / frame.BlockSize * frame.BlockSize
	last := min((skip+int64(len(into))+frame.BlockSize-1)/frame.BlockSize*frame.BlockSize, value.Length)
	sumsFrom := value.Length + first/frame.BlockSize*frame.SumSize
	sumsTo := value.Length + frame.StoredSize(last) - last
	at := value.Offset + first
	l.noteRead(at)
	if raw := l.inMemory(value.Offset); int64(len(raw)) >= sumsTo && (len(into) < mappedReadLimit || value.Offset >= l.Size()) {
		copy(into, raw[skip:])
		return l.verify(raw[first:last], at, raw[sumsFrom:sumsTo])
	}

	pooled := scratch.Get().(*[]byte)
	defer scratch.Put(pooled)
	if int64(cap(*pooled)) < sumsTo-first {
		*pooled = make([]byte, sumsTo-first)
	}
	sums, blocks := (*pooled)[:sumsTo-sumsFrom], (*pooled)[sumsTo-sumsFrom:][:last-first]
	whole := int64(len(into)) == last-first
	if whole {
		blocks = into
	}
	if err := errors.Join(l.readFull(blocks, at), l.readFull(sums, value.Offset+sumsFrom)); err != nil {
		return err
	}
	if !whole {
		copy(into, blocks[skip-first:])
	}
	return l.verify(blocks, at, sums)
}

func (l *Log) verify(blocks []byte, offset int64, sums []byte) error {
	if sound := l.ID.Verify(blocks, offset, sums); sound < len(blocks) {
		return l.Damage(offset+int64(sound), "checksum mismatch in a file's contents")
	}
	return nil
}

// readAhead notices reads that move steadily forward through the file.
type readAhead struct {
	zone    atomic.Int64 // of the furthest read of the streak
	streak  atomic.Int64
	fetched atomic.Int64
	strays  atomic.Int64
}

const (
	zoneSize    = 256 << 10
	aheadStep   = 2 << 20
	streakReach = 16 // zones that a streak may skip, or look back
	// A streak survives this many reads elsewhere, such as of the directories above.
	maxStrays = 8
)

func (l *Log) noteRead(offset int64) {
	a := &l.ahead
	zone, last := offset/zoneSize, a.zone.Load()
	if zone <= last && zone > last-streakReach {
		if a.strays.Load() != 0 {
			a.strays.Store(0)
		}
		return
	}
	if zone < last || zone > last+streakReach {
		if a.streak.Load() == 0 || a.strays.Add(1) > maxStrays {
			a.zone.Store(zone)
			a.streak.Store(0)
			a.fetched.Store(0)
		}
		l.dropCached(last*zoneSize, zoneSize)
		return
	}
	a.zone.Store(zone)
	l.dropCached(max(last-streakReach, 0)*zoneSize, (zone-last)*zoneSize)
	streak := a.streak.Add(1)
	if streak < 3 {
		return
	}
	limit := l.config.ReadAhead
	if limit == 0 {
		limit = DefaultReadAhead
	}
	from, to := max(a.fetched.Load(), offset), min(offset+min(streak*streak*zoneSize, limit), l.Size())
	if to-from >= min(aheadStep, limit/2) {
		a.fetched.Store(to)
		go l.prefetch(from, to)
	}
}

// prefetch goes in steps, since the kernel caps what one hint reads.
func (l *Log) prefetch(from, to int64) {
	for ; from < to; from += zoneSize {
		l.file.Advise(from, zoneSize, disk.WillNeed)
	}
}

func (l *Log) dropCached(offset, length int64) {
	if l.config.NoCache {
		l.file.Advise(offset, length, disk.DontNeed)
	}
}

// End is the offset just past the value's entry.
func (v Value) End() int64 { return v.Offset + frame.StoredSize(v.Length) }
