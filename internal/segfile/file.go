// Package segfile is what the files of bundles and sorted segments share. Their
// bytes never change once written, so they are mapped where that can be done: a
// read then takes no system call, and an open file no descriptor.
package segfile

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// File is the first bytes of a file. Its methods may be called concurrently,
// Close included: reads under way finish first.
type File struct {
	path    string
	size    int64
	mapping disk.Mapping
	bytes   []byte
	file    disk.File // only without a mapping
	users   atomic.Int64
	closed  atomic.Bool
}

// New takes over an open file, of which it shows size bytes.
func New(file disk.File, size int64) *File {
	f := &File{path: file.Path(), size: size}
	f.users.Store(1)
	if mapping, err := file.Map(size); err == nil {
		f.mapping, f.bytes = mapping, mapping.Bytes()
		file.Close()
	} else {
		f.file = file
	}
	return f
}

// Growing takes over an open file that is being appended to, and does not map it.
func Growing(file disk.File) *File {
	f := &File{path: file.Path(), size: math.MaxInt64, file: file}
	f.users.Store(1)
	return f
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// View calls use with a range of the file, which it must neither change nor keep.
func (f *File) View(offset, length int64, use func([]byte) error) (err error) {
	if offset < 0 || length < 0 || length > f.size-offset {
		return &fault.Damage{Path: f.path, Offset: f.size, Cause: "a stored position lies past the end"}
	}
	if !f.acquire() {
		return &fs.PathError{Op: "read", Path: f.path, Err: fs.ErrClosed}
	}
	defer f.release()
	if f.mapping != nil {
		defer disk.CatchFault(debug.SetPanicOnFault(true), f.path, &err)
		return use(f.bytes[offset : offset+length : offset+length])
	}
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	if int64(cap(*buffer)) < length {
		*buffer = make([]byte, length)
	}
	if err := ReadFull(f.file, (*buffer)[:length], offset); err != nil {
		return err
	}
	return use((*buffer)[:length:length])
}

// Read fills p from offset.
func (f *File) Read(p []byte, offset int64) error {
	return f.View(offset, int64(len(p)), func(stored []byte) error {
		copy(p, stored)
		return nil
	})
}

// ReadFull fills p from a file that must be long enough.
func ReadFull(file disk.File, p []byte, offset int64) error {
	n, err := file.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return &fault.Damage{Path: file.Path(), Offset: offset + int64(n), Cause: "the file is cut short"}
	}
	return err
}

// Close frees the file. It may be called twice.
func (f *File) Close() {
	if !f.closed.Swap(true) {
		f.release()
	}
}

func (f *File) acquire() bool {
	for users := f.users.Load(); users > 0; users = f.users.Load() {
		if f.users.CompareAndSwap(users, users+1) {
			return true
		}
	}
	return false
}

func (f *File) release() {
	switch {
	case f.users.Add(-1) > 0:
	case f.mapping != nil:
		f.mapping.Close()
	default:
		f.file.Close()
	}
}
