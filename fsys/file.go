package fsys

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/seqfs/seqfs/internal/fsengine"
	"github.com/seqfs/seqfs/tree"
)

// File is an open regular file. It stays valid when the file is renamed or
// removed, and when this process compacts the store.
type File struct {
	engine *fsengine.Engine
	handle *fsengine.Handle
	id     tree.ID
	name   string
	flag   int
	closed atomic.Bool

	mu     sync.Mutex
	offset int64
}

// Open opens a regular file for reading. For a directory, see [FS.List].
func (f *FS) Open(name string) (*File, error) { return f.OpenFile(name, os.O_RDONLY, 0) }

// Create opens a file for reading and writing, made or emptied.
func (f *FS) Create(name string) (*File, error) {
	return f.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o644)
}

// OpenFile takes the flags of [os.OpenFile], but for O_SYNC.
func (f *FS) OpenFile(name string, flag int, perm fs.FileMode) (*File, error) {
	file, err := f.openFile(name, flag, perm)
	return file, fail("open", name, err)
}

func (f *FS) openFile(name string, flag int, perm fs.FileMode) (*File, error) {
	if flag&os.O_SYNC != 0 {
		return nil, syscall.EINVAL
	} else if f.readOnly && flag&(os.O_WRONLY|os.O_RDWR|os.O_TRUNC) != 0 {
		return nil, syscall.EROFS
	}
	var attr tree.Attr
	var err error
	created := flag&os.O_CREATE != 0
	switch {
	case !created:
		attr, err = f.stat(name, true)
	case flag&os.O_EXCL != 0:
		attr, err = f.create(name, f.newFile(0, perm))
	default:
		attr, created, err = f.findOrCreate(clean(name), perm)
	}
	how := flag
	if !created {
		how &^= os.O_CREATE
	}
	if err != nil {
		return nil, err
	} else if attr.Mode.IsDir() {
		return nil, syscall.EISDIR
	} else if !attr.Mode.IsRegular() {
		return nil, syscall.EINVAL
	}
	handle, err := f.engine.OpenHandle(attr.ID, how)
	if err != nil {
		return nil, err
	}
	if flag&os.O_TRUNC != 0 && attr.Size > 0 {
		if _, err := f.engine.SetAttr(attr.ID, tree.AttrChange{Size: new(int64)}); err != nil {
			return nil, errors.Join(err, handle.Close())
		}
	}
	return &File{engine: f.engine, handle: handle, id: attr.ID, name: name, flag: flag}, nil
}

// findOrCreate follows a symbolic link that leads nowhere, and makes its target.
func (f *FS) findOrCreate(name string, perm fs.FileMode) (attr tree.Attr, created bool, err error) {
	for {
		// This also ends a loop of links, with ELOOP.
		if attr, err = tree.Resolve(f.engine, name); !errors.Is(err, fs.ErrNotExist) {
			return attr, false, err
		}
		above, base := path.Split(name)
		dir, err := tree.Resolve(f.engine, above)
		if err != nil {
			return attr, false, err
		}
		if attr, err = f.engine.Create(dir.ID, base, f.newFile(0, perm)); !errors.Is(err, syscall.EEXIST) {
			return attr, true, err
		}
		// With no link there, another caller has been quicker, and the next round finds its file.
		if link, err := f.engine.Lookup(dir.ID, base); err == nil && link.Mode.Type() == fs.ModeSymlink {
			if name, err = tree.ReadLink(f.engine, link); err != nil {
				return attr, false, err
			} else if !path.IsAbs(name) {
				name = above + name
			}
		}
	}
}

// refuse says why a file that is closed, or was opened for the given access alone, cannot be used.
func (f *File) refuse(access int) error {
	if f.closed.Load() {
		return fs.ErrClosed
	} else if f.flag&syscall.O_ACCMODE == access {
		return syscall.EBADF
	}
	return nil
}

const anyAccess = -1

func endOfRead(name string, n, wanted int, err error) error {
	if err == nil && n < wanted {
		return io.EOF
	}
	return fail("read", name, err)
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	if err = f.refuse(os.O_WRONLY); err == nil {
		n, err = f.handle.ReadAt(p, offset)
	}
	return n, endOfRead(f.name, n, len(p), err)
}

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	if f.offset += int64(n); n > 0 {
		err = nil
	}
	return n, err
}

// WriteAt implements [io.WriterAt]. It costs in proportion to p, whatever the file's size.
func (f *File) WriteAt(p []byte, offset int64) (n int, err error) {
	if err = f.refuse(os.O_RDONLY); err == nil {
		n, err = f.handle.WriteAt(p, offset)
	}
	return n, fail("write", f.name, err)
}

// Write implements [io.Writer].
func (f *File) Write(p []byte) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flag&os.O_APPEND == 0 || len(p) == 0 || f.refuse(os.O_RDONLY) != nil {
		n, err = f.WriteAt(p, f.offset)
		f.offset += int64(n)
		return n, err
	}
	end, n, err := f.handle.Append(p)
	if n > 0 {
		f.offset = end
	}
	return n, fail("write", f.name, err)
}

// Seek implements [io.Seeker].
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.refuse(anyAccess); err != nil {
		return 0, fail("seek", f.name, err)
	}
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		attr, err := f.Stat()
		if err != nil {
			return 0, err
		}
		offset += attr.Size
	default:
		offset = -1
	}
	if offset < 0 {
		return 0, fail("seek", f.name, syscall.EINVAL)
	}
	f.offset = offset
	return offset, nil
}

// Stat describes the file.
func (f *File) Stat() (attr tree.Attr, err error) {
	if err = f.refuse(anyAccess); err == nil {
		attr, err = f.engine.Stat(f.id)
	}
	return attr, fail("stat", f.name, err)
}

// Truncate sets the file's size. What it adds is a hole.
func (f *File) Truncate(size int64) (err error) {
	if err = f.refuse(os.O_RDONLY); err == nil {
		_, err = f.engine.SetAttr(f.id, tree.AttrChange{Size: &size})
	}
	return fail("truncate", f.name, err)
}

// Reserve sets disk space aside for the file to grow to a size, until the store is closed.
func (f *File) Reserve(size int64) (err error) {
	if err = f.refuse(os.O_RDONLY); err == nil {
		err = f.engine.Allocate(f.id, 0, size, false, true)
	}
	return fail("reserve", f.name, err)
}

// Sync is [FS.Sync].
func (f *File) Sync() (err error) {
	if err = f.refuse(anyAccess); err == nil {
		err = f.engine.Sync()
	}
	return fail("sync", f.name, err)
}

// Close closes the file. It does not sync.
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return fail("close", f.name, fs.ErrClosed)
	}
	return f.handle.Close()
}
