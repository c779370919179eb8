package tree

import (
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"
)

// FS returns a read-only [fs.FS] view of a tree. It is also an [fs.ReadDirFS],
// [fs.ReadFileFS], [fs.StatFS] and [fs.ReadLinkFS]. Its files are [io.Seeker] and
// [io.ReaderAt], and [fs.FileInfo.Sys] gives their [Attr]. Symbolic links are
// followed as by [Resolve].
func FS(t Tree) fs.FS { return view{t} }

// NewReader reads a file's contents, up to the size in its attributes. The reader
// is valid while the tree is open.
func NewReader(t Tree, file Attr) *io.SectionReader {
	return io.NewSectionReader(contents{t, file.ID}, 0, file.Size)
}

type contents struct {
	tree Tree
	id   ID
}

func (c contents) ReadAt(p []byte, offset int64) (int, error) {
	n, err := c.tree.ReadAt(c.id, p, offset)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

type view struct{ tree Tree }

func (v view) find(op, name string, followLast bool) (fileInfo, error) {
	if !fs.ValidPath(name) {
		return fileInfo{}, &fs.PathError{Op: op, Path: name, Err: fs.ErrInvalid}
	}
	attr, err := resolve(v.tree, name, followLast)
	return fileInfo{path.Base(name), attr}, err
}

func (v view) Open(name string) (fs.File, error) {
	info, err := v.find("open", name, true)
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return &viewDir{tree: v.tree, path: name, info: info}, nil
	}
	return viewFile{NewReader(v.tree, info.attr), info}, nil
}

func (v view) Stat(name string) (fs.FileInfo, error)  { return v.stat("stat", name, true) }
func (v view) Lstat(name string) (fs.FileInfo, error) { return v.stat("lstat", name, false) }

func (v view) stat(op, name string, followLast bool) (fs.FileInfo, error) {
	info, err := v.find(op, name, followLast)
	if err != nil {
		return nil, err
	}
	return info, nil
}

func (v view) ReadLink(name string) (string, error) {
	info, err := v.find("readlink", name, false)
	if err != nil {
		return "", err
	}
	target, err := ReadLink(v.tree, info.attr)
	return target, pathError("readlink", name, err)
}

func (v view) ReadFile(name string) ([]byte, error) {
	info, err := v.find("open", name, true)
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return nil, pathError("read", name, syscall.EISDIR)
	}
	// A stored size is trusted only as far as bytes keep coming.
	const step = 64 << 20
	data := []byte{}
	for int64(len(data)) < info.Size() {
		have, want := len(data), int(min(info.Size()-int64(len(data)), step))
		data = slices.Grow(data, want)
		n, err := v.tree.ReadAt(info.attr.ID, data[have:have+want], int64(have))
		if err != nil {
			return nil, pathError("read", name, err)
		}
		if data = data[:have+n]; n < want {
			break
		}
	}
	return data, nil
}

func (v view) ReadDir(name string) ([]fs.DirEntry, error) {
	info, err := v.find("open", name, true)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return nil, pathError("readdir", name, syscall.ENOTDIR)
	}
	entries, err := (&viewDir{tree: v.tree, path: name, info: info}).ReadDir(-1)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

type viewFile struct {
	*io.SectionReader
	info fileInfo
}

func (f viewFile) Stat() (fs.FileInfo, error) { return f.info, nil }
func (f viewFile) Close() error               { return nil }

type viewDir struct {
	tree   Tree
	path   string
	info   fileInfo
	cursor uint64
}

func (d *viewDir) Stat() (fs.FileInfo, error) { return d.info, nil }
func (d *viewDir) Close() error               { return nil }
func (d *viewDir) Read([]byte) (int, error)   { return 0, pathError("read", d.path, syscall.EISDIR) }

func (d *viewDir) ReadDir(n int) ([]fs.DirEntry, error) {
	var entries []fs.DirEntry
	err := d.tree.List(d.info.attr.ID, d.cursor, func(entry Entry) bool {
		entries = append(entries, dirEntry{fileInfo{entry.Name, entry.Attr}, entry.Err})
		d.cursor = entry.Cursor
		return len(entries) != n
	})
	if err == nil && n > 0 && len(entries) == 0 {
		return nil, io.EOF
	}
	return entries, pathError("readdir", d.path, err)
}

type fileInfo struct {
	name string
	attr Attr
}

func (i fileInfo) Name() string       { return i.name }
func (i fileInfo) Size() int64        { return i.attr.Size }
func (i fileInfo) Mode() fs.FileMode  { return i.attr.Mode }
func (i fileInfo) ModTime() time.Time { return i.attr.Mtime }
func (i fileInfo) IsDir() bool        { return i.attr.Mode.IsDir() }
func (i fileInfo) Sys() any           { return i.attr }

type dirEntry struct {
	fileInfo
	err error
}

func (e dirEntry) Type() fs.FileMode { return e.attr.Mode.Type() }

func (e dirEntry) Info() (fs.FileInfo, error) {
	if e.err != nil {
		return nil, pathError("stat", e.name, e.err)
	}
	return e.fileInfo, nil
}
