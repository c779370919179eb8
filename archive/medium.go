package archive

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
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
func Open(path string, options Options) (*Archive, error) {
	file, err := container.Open(path, options.Write)
	if options.Write && errors.Is(err, fs.ErrNotExist) {
		if err = container.Create(path, container.Bytes(newHeader())); err == nil || errors.Is(err, fs.ErrExist) {
			file, err = container.Open(path, true)
		}
	}
	if err != nil {
		return nil, err
	}
	return open(diskFile{file}, path, "run: "+container.RepairCommand(path), options)
}

type diskFile struct{ disk.File }

func (f diskFile) Size() (int64, error) {
	info, err := f.Stat()
	return info.Size, err
}

// OpenIn opens an archive that is a file inside a store, at a path from its root.
// Writing needs a [tree.Writer], and the caller keeps two writers of one archive
// apart. Closing the archive leaves the store open.
func OpenIn(store tree.Tree, name string, options Options) (*Archive, error) {
	writer, writable := store.(tree.Writer)
	if options.Write && !writable {
		return nil, fmt.Errorf("%s: the store cannot be written: %w", name, syscall.EROFS)
	}
	file, err := tree.Resolve(store, name)
	if options.Write && errors.Is(err, fs.ErrNotExist) {
		file, err = createIn(writer, name)
	}
	if err != nil {
		return nil, err
	} else if !file.Mode.IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file: %w", name, tree.ErrForeign)
	}
	return open(storedFile{store, writer, file.ID}, name, "", options)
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
