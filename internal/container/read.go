package container

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
)

// Source is a file of checksummed records.
type Source struct {
	File io.ReaderAt
	ID   frame.FileID
	Path string
	// Remedy ends each report of damage.
	Remedy string
}

// Damage reports damage at an offset.
func (s *Source) Damage(offset int64, cause string) error {
	return &fault.Damage{Path: s.Path, Offset: offset, Cause: cause, Remedy: s.Remedy}
}

// DefaultReadAhead is the most that a [Window] reads at once, unless told otherwise.
const DefaultReadAhead = 256 << 10

const firstRead = 1 << 10

// Window reads ahead in a file, the further the longer the reading stays
// sequential. It never reuses a buffer, so what it has returned stays valid.
type Window struct {
	File      io.ReaderAt
	End       int64 // nothing from here on is read
	ReadAhead int64

	buffer []byte
	start  int64
}

// Peek returns what is buffered from offset on: at least n bytes, unless the file ends first.
func (w *Window) Peek(offset int64, n int) ([]byte, error) {
	left := w.End - offset
	if left <= 0 {
		return nil, nil
	}
	size, into := int64(len(w.buffer)), offset-w.start
	if into >= 0 && into <= size && size-into >= min(int64(n), left) {
		return w.buffer[into:], nil
	}
	ahead := int64(firstRead)
	if into >= 0 && into <= size+frame.BlockSize {
		limit := w.ReadAhead
		if limit <= 0 {
			limit = DefaultReadAhead
		}
		ahead = max(ahead, min(4*size, limit))
	}
	buffer := make([]byte, min(max(ahead, int64(n)), left))
	got, err := w.File.ReadAt(buffer, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if got < len(buffer) {
		w.End = offset + int64(got)
	}
	w.buffer, w.start = buffer[:got], offset
	return w.buffer, nil
}

// Resume returns the first offset from start on that holds an entry's marker and
// that sound accepts, or the window's end. sound returns damage to refuse.
func (w *Window) Resume(start int64, sound func(offset int64) error) (int64, error) {
	for {
		rest, err := w.Peek(start, 1)
		if err != nil || len(rest) == 0 {
			return w.End, err
		}
		for i, b := range rest {
			if b != frame.Live && b != frame.Deleted {
				continue
			}
			if err := sound(start + int64(i)); !errors.Is(err, fault.ErrDamaged) {
				return start + int64(i), err
			}
		}
		start += int64(len(rest))
	}
}

// Value is a value stored as package frame lays it out.
type Value struct {
	Source      *Source
	Start, Size int64
	// Buffered is the stored bytes from Start on, as far as they are at hand.
	Buffered []byte
}

const storedGroup = frame.GroupSize + frame.GroupSize/frame.BlockSize*frame.SumSize

var scratches = sync.Pool{New: func() any { return new([storedGroup]byte) }}

// ReadAt implements [io.ReaderAt]. It hands out only bytes that it has verified.
func (v Value) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, fmt.Errorf("%s: read at offset %d: %w", v.Source.Path, offset, fs.ErrInvalid)
	}
	var scratch []byte
	if int64(len(v.Buffered)) < frame.StoredSize(v.Size) {
		pooled := scratches.Get().(*[storedGroup]byte)
		defer scratches.Put(pooled)
		scratch = pooled[:]
	}
	for n < len(p) {
		if offset+int64(n) >= v.Size {
			return n, io.EOF
		}
		sound, err := v.blocks(offset+int64(n), len(p)-n, scratch)
		n += copy(p[n:], sound)
		if err != nil {
			return n, err
		}
	}
	return n, nil
}

// blocks returns verified bytes from offset on: about n, from within one group.
func (v Value) blocks(offset int64, n int, scratch []byte) ([]byte, error) {
	group, within := offset/frame.GroupSize, offset%frame.GroupSize
	groupAt, groupSize := group*storedGroup, min(frame.GroupSize, v.Size-group*frame.GroupSize)
	first := within / frame.BlockSize
	last := (min(within+int64(n), groupSize) - 1) / frame.BlockSize
	from, to := groupAt+first*frame.BlockSize, groupAt+min((last+1)*frame.BlockSize, groupSize)
	sumsFrom := groupAt + groupSize + first*frame.SumSize
	sumsTo := sumsFrom + (last+1-first)*frame.SumSize

	var data, sums []byte
	var err error
	switch {
	case sumsTo <= int64(len(v.Buffered)):
		data, sums = v.Buffered[from:to], v.Buffered[sumsFrom:sumsTo]
	case sumsFrom-to < frame.BlockSize: // near enough for one read
		err = v.fetch(scratch[:sumsTo-from], from)
		data, sums = scratch[:to-from], scratch[sumsFrom-from:sumsTo-from]
	default:
		data, sums = scratch[:to-from], scratch[to-from:][:sumsTo-sumsFrom]
		if err = v.fetch(data, from); err == nil {
			err = v.fetch(sums, sumsFrom)
		}
	}
	if err != nil {
		return nil, err
	}
	sound := v.Source.ID.Verify(data, v.Start+from, sums)
	if sound < len(data) {
		err = v.Source.Damage(v.Start+from+int64(sound), "the contents fail their checksum")
	}
	return data[min(int(within%frame.BlockSize), sound):sound], err
}

func (v Value) fetch(p []byte, at int64) error {
	n, err := v.Source.File.ReadAt(p, v.Start+at)
	if n == len(p) {
		return nil
	} else if errors.Is(err, io.EOF) {
		return v.Source.Damage(v.Start+at+int64(n), "the file ends inside a record")
	}
	return err
}

// Copy writes size bytes of contents to w, in steps that each verify a block once.
func Copy(w io.Writer, contents io.ReaderAt, size int64) (written int64, err error) {
	scratch := scratches.Get().(*[storedGroup]byte)
	defer scratches.Put(scratch)
	for written < size {
		n, readErr := contents.ReadAt(scratch[:min(frame.GroupSize, size-written)], written)
		n, err = w.Write(scratch[:n])
		written += int64(n)
		if err != nil {
			return written, err
		} else if readErr != nil && written < size {
			return written, readErr
		}
	}
	return written, nil
}

// ReadGroup refills buffer from r with up to a group's worth of bytes. Fewer mean that r has ended.
func ReadGroup(buffer *bytes.Buffer, r io.Reader) ([]byte, error) {
	buffer.Reset()
	_, err := buffer.ReadFrom(io.LimitReader(r, frame.GroupSize))
	return buffer.Bytes(), err
}
