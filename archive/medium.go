package archive

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"sync"
	"syscall"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/tree"
)

// medium is what holds an archive's bytes.
type medium interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
}

// Open opens an archive that is a file of the operating system. It has one writer
// at a time, and any number of readers.
func Open(path string, mode Mode) (*Archive, error) {
	file, err := container.Open(path, mode == Append)
	if mode == Append && errors.Is(err, fs.ErrNotExist) {
		if err = container.Create(path, container.Bytes(newHeader())); err == nil || errors.Is(err, fs.ErrExist) {
			file, err = container.Open(path, true)
		}
	}
	if err != nil {
		return nil, err
	}
	return open(diskFile{file}, path, "run: "+container.RepairCommand(path), mode)
}

type diskFile struct{ disk.File }

func (f diskFile) Size() (int64, error) {
	info, err := f.Stat()
	return info.Size, err
}

// OpenIn opens an archive that is a file inside a store, at a path from its root.
// [Append] needs a [tree.Writer], and the caller keeps two writers of one archive
// apart. Closing the archive leaves the store open.
func OpenIn(store tree.Tree, name string, mode Mode) (*Archive, error) {
	writer, writable := store.(tree.Writer)
	if mode == Append && !writable {
		return nil, fmt.Errorf("%s: the store cannot be written: %w", name, syscall.EROFS)
	}
	file, err := tree.Resolve(store, name)
	if mode == Append && errors.Is(err, fs.ErrNotExist) {
		file, err = createIn(writer, name)
	}
	if err != nil {
		return nil, err
	} else if !file.Mode.IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file: %w", name, tree.ErrForeign)
	}
	return open(storedFile{store, writer, file.ID}, name, "", mode)
}

func createIn(store tree.Writer, name string) (tree.Attr, error) {
	dir, err := tree.Resolve(store, path.Dir(name))
	if err != nil {
		return tree.Attr{}, err
	}
	file, err := store.Create(dir.ID, path.Base(name), tree.NewFile{Mode: 0o644, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())})
	if err != nil {
		return tree.Attr{}, &fs.PathError{Op: "create", Path: name, Err: err}
	}
	return file, nil
}

type storedFile struct {
	store  tree.Tree
	writer tree.Writer // nil if the store cannot be written
	id     tree.ID
}

func (f storedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.store.ReadAt(f.id, p, offset)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f storedFile) WriteAt(p []byte, offset int64) (int, error) {
	return f.writer.WriteAt(f.id, p, offset)
}
func (f storedFile) Sync() error  { return f.writer.Sync() }
func (f storedFile) Close() error { return nil }

func (f storedFile) Size() (int64, error) {
	attr, err := f.store.Stat(f.id)
	return attr.Size, err
}

func (f storedFile) Truncate(size int64) error {
	_, err := f.writer.SetAttr(f.id, tree.AttrChange{Size: &size})
	return err
}

// Buffer holds the bytes of an archive in memory. The zero Buffer is empty.
type Buffer struct {
	mu    sync.RWMutex
	bytes []byte
}

// NewBuffer returns a buffer that takes over these bytes.
func NewBuffer(contents []byte) *Buffer { return &Buffer{bytes: contents} }

// Bytes returns the buffer's contents, which are valid until the archive is next changed.
func (b *Buffer) Bytes() []byte {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.bytes
}

// OpenBuffer opens an archive in memory. The caller keeps two writers of one buffer apart.
func OpenBuffer(buffer *Buffer, mode Mode) (*Archive, error) {
	return open(memory{buffer}, "the archive in memory", "", mode)
}

type memory struct{ *Buffer }

func (m memory) ReadAt(p []byte, offset int64) (int, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return bytes.NewReader(m.bytes).ReadAt(p, offset)
}

// WriteAt relies on an archive leaving no gaps.
func (m memory) WriteAt(p []byte, offset int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bytes = append(m.bytes, p[copy(m.bytes[offset:], p):]...)
	return len(p), nil
}

func (m memory) Truncate(size int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bytes = m.bytes[:size]
	return nil
}

func (m memory) Size() (int64, error) { return int64(len(m.Bytes())), nil }
func (m memory) Sync() error          { return nil }
func (m memory) Close() error         { return nil }
