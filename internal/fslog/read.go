package fslog

import (
	"errors"
	"sync"

	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/superblock"
)

const (
	// From this length on, a system call costs less than a mapping's page faults or a window's copy.
	longRead  = 64 << 10
	usualHead = 256

	minWindow, maxWindow = 4 << 10, 256 << 10
)

// Value locates the value of an entry.
type Value struct{ Offset, Length int64 }

// inMemory returns the bytes from offset on, as far as they lie together in memory.
// A window takes in length of them if it can.
func (l *Log) inMemory(offset, length int64) []byte {
	if size := l.Size(); offset < size {
		if size <= int64(len(l.mapped)) {
			return l.mapped[offset:size]
		} else if l.config.Access == Forward && length <= maxWindow {
			return l.slide(offset, min(length, size-offset))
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

// slide moves the window over a range. On failure it returns nil, and the read that follows says why.
func (l *Log) slide(offset, length int64) []byte {
	w := &l.window
	at, held := offset-w.offset, int64(len(w.bytes))
	if at >= 0 && at+length <= held {
		return w.bytes[at:]
	}
	span := int64(minWindow)
	if at >= 0 && at < held+minWindow {
		span = min(max(2*held, span), maxWindow)
	}
	if w.bytes == nil {
		w.bytes = make([]byte, maxWindow)
	}
	*w = buffer{offset, w.bytes[:min(max(span, length), l.Size()-offset)]}
	if l.readFull(w.bytes, offset) != nil {
		w.bytes = w.bytes[:0]
		return nil
	}
	return w.bytes
}

// Record reads and verifies the record at an offset. Its names may point into the
// mapping, or into the window until the next read.
func (l *Log) Record(offset int64, into *fsrecord.Record) (Value, error) {
	if offset < superblock.Size {
		return Value{}, l.Damage(offset, frame.ErrNoEntry.Error())
	}
	l.noteRead(offset)
	raw := l.inMemory(offset, maxHead)
	if raw == nil {
		return l.fetchRecord(offset, into)
	}
	head, err := l.ID.ParseHead(raw, offset)
	return l.finishRecord(offset, head, err, into)
}

var heads = sync.Pool{New: func() any { return new([maxHead]byte) }}

func (l *Log) fetchRecord(offset int64, into *fsrecord.Record) (Value, error) {
	pooled := heads.Get().(*[maxHead]byte)
	defer heads.Put(pooled)
	var head frame.Head
	err := frame.ErrShort
	for _, length := range [...]int64{usualHead, maxHead} {
		if errors.Is(err, frame.ErrShort) {
			raw := pooled[:max(min(length, l.Size()-offset), 1)]
			if err := l.readFull(raw, offset); err != nil {
				return Value{}, err
			}
			head, err = l.ID.ParseHead(raw, offset)
		}
	}
	value, err := l.finishRecord(offset, head, err, into)
	into.CloneNames()
	return value, err
}

func (l *Log) finishRecord(offset int64, head frame.Head, err error, into *fsrecord.Record) (Value, error) {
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
	if len(into) < longRead || value.Offset >= l.Size() {
		if raw := l.inMemory(value.Offset, sumsTo); int64(len(raw)) >= sumsTo {
			copy(into, raw[skip:])
			return l.verify(raw[first:last], at, raw[sumsFrom:sumsTo])
		}
	}

	pooled := scratch.Get().(*[]byte)
	defer scratch.Put(pooled)
	if int64(cap(*pooled)) < sumsTo-first {
		*pooled = make([]byte, sumsTo-first)
	}
	raw := (*pooled)[:sumsTo-first]
	blocks, sums := raw[:last-first], raw[sumsFrom-first:]
	together := len(raw) <= frame.BlockSize+frame.SumSize
	direct := !together && len(into) == len(blocks)
	if direct {
		blocks = into
	}
	var err error
	if together {
		err = l.readFull(raw, at)
	} else if err = l.readFull(blocks, at); err == nil {
		err = l.readFull(sums, value.Offset+sumsFrom)
	}
	if err != nil {
		return err
	} else if !direct {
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

// End is the offset just past the value's entry.
func (v Value) End() int64 { return v.Offset + frame.StoredSize(v.Length) }
