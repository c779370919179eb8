package kvseq

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/frame"
)

const flushSize = 256 << 10

type writerState struct {
	buffer   []byte // the entries just before File.end that are not written yet
	group    bytes.Buffer
	reserved int64
	prepared bool // the first change has cleared up after the last writer
	unsynced bool
	failure  error
}

// fail turns the file read-only, since after a failed write or sync nobody can tell
// what the disk holds.
func (f *File) fail(err error) error {
	if err != nil && f.failure == nil {
		f.failure = fmt.Errorf("%w; the file takes no more changes until it is opened again", err)
		f.end, f.buffer = f.end-int64(len(f.buffer)), nil
		return f.failure
	}
	return err
}

func (f *File) writable() error {
	switch {
	case f.closed:
		return &fs.PathError{Op: "write", Path: f.codec.Path, Err: fs.ErrClosed}
	case !f.options.Write:
		return fmt.Errorf("%s is open only for reading: %w", f.codec.Path, fs.ErrPermission)
	}
	return f.failure
}

// prepare precedes every change. The first time, it makes durable what it found.
// A torn tail must be gone for good before its offsets are used again, or a crash
// could join an old value to a new key.
func (f *File) prepare() error {
	if err := f.writable(); err != nil || f.prepared {
		return err
	} else if f.cut < f.end {
		return f.codec.Damage(f.cut, fmt.Sprintf("the file is cut short of its %d bytes", f.end))
	}
	if f.editing() {
		if err := f.recount(); err != nil {
			return err
		}
	}
	err := container.Rewrite(f.file, 0, int64(First))
	if err == nil {
		err = container.Rewrite(f.file, f.header.Value(frame.VarFileSize), f.end)
	}
	if err == nil {
		err = f.dropTail()
	}
	f.prepared, f.unsynced = true, true
	return f.fail(err)
}

// dropTail durably removes all that lies past the entries.
func (f *File) dropTail() error {
	f.reserved = f.end
	if err := f.file.Truncate(f.end); err != nil {
		return err
	}
	return f.file.Sync()
}

// reserve sets space aside up to end, so that a full disk fails the append and
// not a later flush.
func (f *File) reserve(end int64) error {
	if end <= f.reserved {
		return nil
	}
	step := f.codec.Increment
	goal := (end + step - 1) / step * step
	err := f.file.Reserve(f.reserved, goal-f.reserved)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) {
		goal = end
		err = f.file.Reserve(f.reserved, goal-f.reserved)
	}
	if err == nil {
		f.reserved = goal
	}
	return err
}

func (f *File) flush() error {
	if len(f.buffer) == 0 {
		return nil
	}
	if _, err := f.file.WriteAt(f.buffer, f.end-int64(len(f.buffer))); err != nil {
		return f.fail(err)
	}
	f.buffer = f.buffer[:0]
	return nil
}

// Flush hands appended entries to the operating system. Other processes can then
// read them, and they survive the death of this one.
func (f *File) Flush() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.writable(); err != nil {
		return err
	}
	return f.flush()
}

// Append adds an entry at the end. If the entry does not fit the layout or the
// disk, the file is as it was and can still be used.
func (f *File) Append(key, value []byte) (Pointer, error) {
	if len(value) > frame.GroupSize {
		return f.AppendFrom(key, bytes.NewReader(value))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.appendSmall(key, value)
}

// AppendFrom is like Append for a value of any size, which it reads to its end in
// bounded memory. The file's other methods wait meanwhile.
func (f *File) AppendFrom(key []byte, value io.Reader) (Pointer, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := errors.Join(f.writable(), f.keyFits(key)); err != nil {
		return 0, err
	}
	group, err := container.ReadGroup(&f.group, value)
	if err != nil {
		return 0, err
	} else if len(group) < frame.GroupSize || f.codec.Value.limit() < frame.GroupSize {
		return f.appendSmall(key, group)
	}
	if err := f.prepare(); err != nil {
		return 0, err
	} else if err := f.flush(); err != nil {
		return 0, err
	}
	end, err := f.stream(key, group, value)
	if err != nil {
		return 0, errors.Join(err, f.fail(f.dropTail()))
	}
	return f.count(end), nil
}

func (f *File) keyFits(key []byte) error {
	return f.named(f.codec.Key.fits("key", int64(len(key)), MaxKey))
}

func (f *File) valueFits(size int64) error {
	return f.named(f.codec.Value.fits("value", size, maxValue))
}

func (f *File) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", f.codec.Path, err)
}

func (f *File) appendSmall(key, value []byte) (Pointer, error) {
	if err := errors.Join(f.keyFits(key), f.valueFits(int64(len(value)))); err != nil {
		return 0, err
	} else if err := f.prepare(); err != nil {
		return 0, err
	}
	if len(f.buffer) >= flushSize {
		if err := f.flush(); err != nil {
			return 0, err
		}
	}
	grown := f.codec.appendEntry(f.buffer, f.end, key, value)
	end := f.end + int64(len(grown)-len(f.buffer))
	if err := f.reserve(end); err != nil {
		return 0, err
	}
	f.buffer = grown
	return f.count(end), nil
}

// count takes note of a new entry that reaches to end, and returns its pointer.
func (f *File) count(end int64) Pointer {
	pointer := Pointer(f.end)
	f.end, f.unsynced = end, true
	f.entries++
	f.live++
	return pointer
}

// stream writes an entry whose value starts with group. The head goes last, when
// the length is known.
func (f *File) stream(key, group []byte, rest io.Reader) (end int64, err error) {
	put := func(p []byte) error {
		if err := f.reserve(end + int64(len(p))); err != nil {
			return err
		}
		_, err := f.file.WriteAt(p, end)
		end += int64(len(p))
		return err
	}
	end = f.end + int64(len(f.codec.appendHead(nil, f.end, key, 0, true)))
	var size int64
	for len(group) > 0 {
		if size += int64(len(group)); size > f.codec.Value.limit() {
			break
		}
		if err := put(f.codec.ID.AppendSums(group, end, group)); err != nil {
			return 0, err
		} else if len(group) < frame.GroupSize {
			break
		}
		if group, err = container.ReadGroup(&f.group, rest); err != nil {
			return 0, err
		}
	}
	if err := f.valueFits(size); err != nil {
		return 0, err
	} else if err := put(make([]byte, f.codec.aligned(end)-end)); err != nil {
		return 0, err
	}
	_, err = f.file.WriteAt(f.codec.appendHead(nil, f.end, key, size, true), f.end)
	return end, err
}
