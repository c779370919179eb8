package fsys

import (
	"context"
	"errors"
	"io/fs"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/fsengine"
	"github.com/seqfs/seqfs/tree"
)

// ReadFile returns a whole file as it is at one moment. Past 4 GiB, use [FS.Open].
func (f *FS) ReadFile(name string) ([]byte, error) { return f.AppendContents([]byte{}, name) }

// AppendContents is [FS.ReadFile] into the caller's buffer.
func (f *FS) AppendContents(dst []byte, name string) ([]byte, error) {
	cleaned := clean(name)
	if cleaned == "" {
		return dst, fail("read", name, syscall.EISDIR)
	}
	dst, err := f.engine.AppendContents(dst, tree.Root, cleaned)
	if errors.Is(err, fsengine.ErrIndirect) {
		var attr tree.Attr
		if attr, err = tree.Resolve(f.engine, cleaned); err == nil {
			dst, err = f.engine.AppendContentsOf(dst, attr.ID)
		}
	}
	return dst, fail("read", name, err)
}

// Stat describes a file, following symbolic links.
func (f *FS) Stat(name string) (tree.Attr, error) {
	attr, err := f.stat(name, true)
	return attr, fail("stat", name, err)
}

// Lstat describes a file, or a symbolic link itself.
func (f *FS) Lstat(name string) (tree.Attr, error) {
	attr, err := f.stat(name, false)
	return attr, fail("lstat", name, err)
}

// ReadLink returns the target of a symbolic link.
func (f *FS) ReadLink(name string) (target string, err error) {
	attr, err := f.stat(name, false)
	if err == nil {
		target, err = tree.ReadLink(f.engine, attr)
	}
	return target, fail("readlink", name, err)
}

// List calls visit for each entry of a directory, in the order of their making,
// including those made meanwhile.
// Like every visit function here, it may return [fs.SkipAll] to stop without an error.
func (f *FS) List(name string, visit func(tree.Entry) error) (failure error) {
	dir, err := f.stat(name, true)
	if err == nil {
		err = f.engine.List(dir.ID, 0, func(entry tree.Entry) bool {
			failure = visit(entry)
			return failure == nil
		})
	}
	if failure != nil {
		return unlessStopped(failure)
	}
	return fail("list", name, err)
}

func unlessStopped(err error) error {
	if errors.Is(err, fs.SkipAll) {
		return nil
	}
	return err
}

// Order is the order of a scan.
type Order int

// The orders of [FS.Scan].
const (
	// DataOrder reads the data file from front to back, which is the fastest way through all contents.
	DataOrder Order = iota
	// IndexOrder goes by inode number, and reads nothing that is dead.
	IndexOrder
)

// Item is one file of a scan. It is valid until the visit function returns.
type Item struct{ file itemFile }

type itemFile interface {
	Path() string
	Attr() tree.Attr
	ReadAt(p []byte, offset int64) (int, error)
	AppendContents(dst []byte) ([]byte, error)
}

// Path is the file's path from the root; one of them, if it has hard links.
func (i Item) Path() string { return i.file.Path() }

// Attr describes the file.
func (i Item) Attr() tree.Attr { return i.file.Attr() }

// AppendContents appends the whole file to a buffer.
func (i Item) AppendContents(dst []byte) ([]byte, error) {
	dst, err := i.file.AppendContents(dst)
	if err != nil {
		err = fail("read", i.Path(), err)
	}
	return dst, err
}

// ReadAt implements [io.ReaderAt], for files too large to read whole.
func (i Item) ReadAt(p []byte, offset int64) (int, error) {
	n, err := i.file.ReadAt(p, offset)
	return n, endOfRead(i.Path(), n, len(p), err)
}

// Scan visits each regular file once, as the store was when the scan began.
func (f *FS) Scan(order Order, visit func(Item) error) error {
	return unlessStopped(f.engine.Scan(order == DataOrder, func(file *fsengine.Visit) error { return visit(Item{file}) }))
}

// Since visits the files of an append-only store that are stamped after a time, in
// the order of their stamps. A job that passes the last stamp it saw gets each later
// file exactly once, and again only if that file has grown since.
func (f *FS) Since(ctx context.Context, after time.Time, visit func(Item) error) error {
	return f.since(ctx, after, false, visit)
}

// Follow is [FS.Since], and then goes on as files arrive, until ctx ends with its error.
func (f *FS) Follow(ctx context.Context, after time.Time, visit func(Item) error) error {
	return f.since(ctx, after, true, visit)
}

func (f *FS) since(ctx context.Context, after time.Time, follow bool, visit func(Item) error) error {
	file := &stampedFile{engine: f.engine}
	return unlessStopped(f.engine.Since(ctx, after, follow, func(path string, attr tree.Attr) error {
		file.path, file.attr = path, attr
		return visit(Item{file})
	}))
}

// stampedFile ends where the file did at its stamp, even if it has grown since.
type stampedFile struct {
	engine *fsengine.Engine
	path   string
	attr   tree.Attr
}

func (s *stampedFile) Path() string    { return s.path }
func (s *stampedFile) Attr() tree.Attr { return s.attr }

func (s *stampedFile) ReadAt(p []byte, offset int64) (int, error) {
	return s.engine.ReadAt(s.attr.ID, p[:min(int64(len(p)), max(s.attr.Size-offset, 0))], offset)
}

func (s *stampedFile) AppendContents(dst []byte) ([]byte, error) {
	start := len(dst)
	dst, err := s.engine.AppendContentsOf(dst, s.attr.ID)
	return dst[:int64(start)+min(int64(len(dst)-start), s.attr.Size)], err
}
