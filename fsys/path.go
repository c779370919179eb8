package fsys

import (
	"errors"
	"io/fs"
	"path"
	"strings"
	"syscall"

	"github.com/seqfs/seqfs/internal/fsengine"
	"github.com/seqfs/seqfs/tree"
)

// clean returns a path without dots or spare slashes; the root is "".
func clean(name string) string {
	if name != "" && name[0] != '.' && name[0] != '/' && name[len(name)-1] != '/' &&
		!strings.Contains(name, "/.") && !strings.Contains(name, "//") {
		return name
	}
	return path.Clean("/" + name)[1:]
}

func fail(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: bare(err)}
}

// bare strips the path from an error of [tree.Resolve].
func bare(err error) error {
	if wrapped := (*fs.PathError)(nil); errors.As(err, &wrapped) && error(wrapped) == err && wrapped.Op == "stat" { //nolint:errorlint // only the outermost
		return wrapped.Err
	}
	return err
}

// stat takes the quick way unless a symbolic link is in it.
func (f *FS) stat(name string, follow bool) (tree.Attr, error) {
	if name = clean(name); name == "" {
		return f.engine.Stat(tree.Root)
	}
	attr, err := f.engine.LookupPath(tree.Root, name)
	switch {
	case !errors.Is(err, fsengine.ErrIndirect) && (!follow || attr.Mode.Type() != fs.ModeSymlink):
		return attr, err
	case follow:
		return tree.Resolve(f.engine, name)
	default:
		return tree.ResolveLink(f.engine, name)
	}
}

// parent returns the directory in which a path's last name is.
func (f *FS) parent(name string) (dir tree.ID, base string, err error) {
	above, base := path.Split(clean(name))
	if base == "" {
		return 0, "", syscall.EINVAL
	} else if above == "" {
		return tree.Root, base, nil
	}
	attr, err := f.stat(above, true)
	if err == nil && !attr.Mode.IsDir() {
		err = syscall.ENOTDIR
	}
	return attr.ID, base, err
}

// atPath runs an engine call that takes a path, again from the real directory if links lead there.
func (f *FS) atPath(name string, call func(from tree.ID, name string) error) error {
	if name = clean(name); name == "" {
		return syscall.EISDIR
	}
	err := call(tree.Root, name)
	if !errors.Is(err, fsengine.ErrIndirect) {
		return err
	}
	dir, base, err := f.parent(name)
	if err != nil {
		return err
	}
	return call(dir, base)
}
