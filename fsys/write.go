package fsys

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/tree"
)

const modeBits = fs.ModePerm | fs.ModeSetuid | fs.ModeSetgid | fs.ModeSticky

func (f *FS) newFile(kind, perm fs.FileMode) tree.NewFile {
	return tree.NewFile{Mode: kind | perm&modeBits, UID: f.uid, GID: f.gid}
}

// WriteFile makes a new file, which takes the place of any but a directory, a
// symbolic link included. Readers and crashes see all of it or none.
func (f *FS) WriteFile(name string, contents []byte, perm fs.FileMode) error {
	file := f.newFile(0, perm)
	return fail("write", name, f.atPath(name, func(from tree.ID, name string) error {
		return f.engine.PutBytes(from, name, &file, contents, nil)
	}))
}

// Put is [FS.WriteFile] from a stream of any length.
func (f *FS) Put(name string, contents io.Reader, perm fs.FileMode) error {
	dir, base, err := f.parent(name)
	if err == nil {
		_, err = f.engine.Put(dir, base, f.newFile(0, perm), contents)
	}
	return fail("write", name, err)
}

func (f *FS) create(name string, file tree.NewFile) (tree.Attr, error) {
	if clean(name) == "" {
		return tree.Attr{}, syscall.EEXIST
	}
	dir, base, err := f.parent(name)
	if err != nil {
		return tree.Attr{}, err
	}
	return f.engine.Create(dir, base, file)
}

// Mkdir makes a directory.
func (f *FS) Mkdir(name string, perm fs.FileMode) error {
	_, err := f.create(name, f.newFile(fs.ModeDir, perm))
	return fail("mkdir", name, err)
}

// MkdirAll makes a directory and its missing parents, unless it is there.
func (f *FS) MkdirAll(name string, perm fs.FileMode) error {
	attr, err := f.stat(name, true)
	if errors.Is(err, fs.ErrNotExist) {
		if err := f.MkdirAll(path.Dir(clean(name)), perm); err != nil {
			return err
		}
		if attr, err = f.create(name, f.newFile(fs.ModeDir, perm)); errors.Is(err, fs.ErrExist) {
			attr, err = f.stat(name, true)
		}
	}
	if err == nil && !attr.Mode.IsDir() {
		err = syscall.ENOTDIR
	}
	return fail("mkdir", name, err)
}

// Symlink makes name a symbolic link to target.
func (f *FS) Symlink(target, name string) error {
	file := f.newFile(fs.ModeSymlink, fs.ModePerm)
	file.Target = target
	_, err := f.create(name, file)
	return fail("symlink", name, err)
}

// Link gives a file another name.
func (f *FS) Link(existing, name string) error {
	file, err := f.stat(existing, false)
	if err != nil {
		return fail("link", existing, err)
	}
	dir, base, err := f.parent(name)
	if err == nil {
		_, err = f.engine.Link(file.ID, dir, base)
	}
	return fail("link", name, err)
}

// Rename moves a file or directory, in constant time, replacing a file or an empty directory.
func (f *FS) Rename(from, to string) error {
	fromDir, fromName, err := f.parent(from)
	if err != nil {
		return fail("rename", from, err)
	}
	toDir, toName, err := f.parent(to)
	if err != nil {
		return fail("rename", to, err)
	}
	return fail("rename", from, f.engine.Rename(fromDir, fromName, toDir, toName, tree.Replace))
}

// Remove deletes a file or an empty directory.
func (f *FS) Remove(name string) error {
	dir, base, err := f.parent(name)
	if err == nil {
		err = f.engine.Remove(dir, base)
	}
	return fail("remove", name, err)
}

// RemoveAll deletes a path and all below it, one file at a time. A missing path is no error.
func (f *FS) RemoveAll(name string) error {
	dir, base, err := f.parent(name)
	if err == nil {
		err = f.removeAll(dir, base)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return fail("remove", name, err)
}

func (f *FS) removeAll(dir tree.ID, name string) error {
	if err := f.engine.Remove(dir, name); !errors.Is(err, syscall.ENOTEMPTY) {
		return err
	}
	attr, err := f.engine.Lookup(dir, name)
	if err != nil {
		return err
	}
	listErr := f.engine.List(attr.ID, 0, func(entry tree.Entry) bool {
		if err = f.removeAll(attr.ID, entry.Name); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
		return err == nil
	})
	if err = errors.Join(err, listErr); err != nil {
		return err
	}
	return f.engine.Remove(dir, name)
}

func (f *FS) setAttr(op, name string, change tree.AttrChange) error {
	attr, err := f.stat(name, true)
	if err == nil {
		_, err = f.engine.SetAttr(attr.ID, change)
	}
	return fail(op, name, err)
}

// Truncate sets a file's size. What it adds is a hole.
func (f *FS) Truncate(name string, size int64) error {
	return f.setAttr("truncate", name, tree.AttrChange{Size: &size})
}

// Chmod sets a file's permissions.
func (f *FS) Chmod(name string, perm fs.FileMode) error {
	perm &= modeBits
	return f.setAttr("chmod", name, tree.AttrChange{Mode: &perm})
}

// Chown sets a file's owner and group; -1 keeps one.
func (f *FS) Chown(name string, uid, gid int) error {
	id := func(given int) *uint32 {
		if given < 0 {
			return nil
		}
		return new(uint32(given))
	}
	return f.setAttr("chown", name, tree.AttrChange{UID: id(uid), GID: id(gid)})
}

// Chtimes sets a file's times; a zero time keeps one.
func (f *FS) Chtimes(name string, atime, mtime time.Time) error {
	when := func(given time.Time) *time.Time {
		if given.IsZero() {
			return nil
		}
		return &given
	}
	return f.setAttr("chtimes", name, tree.AttrChange{Atime: when(atime), Mtime: when(mtime)})
}
