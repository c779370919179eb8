// Package treeops does by path what package tree does by ID: the work behind
// filesys put, mv, rm, ls and stat.
package treeops

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"
	"sync"
	"syscall"

	"github.com/seqfs/seqfs/tree"
)

// Editor changes a tree. Symbolic links are followed, within the tree, in all
// but the last name of a path.
type Editor struct {
	Tree tree.Writer
	// DryRun takes the same decisions and changes nothing.
	DryRun bool
}

var umask = sync.OnceValue(func() fs.FileMode {
	mask := syscall.Umask(0o077)
	syscall.Umask(mask)
	return fs.FileMode(mask)
})

// NewFile describes a file as this process would make it: its own, under its umask.
func NewFile(mode fs.FileMode) tree.NewFile {
	return tree.NewFile{Mode: mode &^ umask(), UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
}

// CheckName refuses what cannot be one name in a directory.
func CheckName(name string) error {
	if len(name) > tree.MaxName {
		return fmt.Errorf("%w (%d bytes, where the limit is %d)", syscall.ENAMETOOLONG, len(name), tree.MaxName)
	}
	if name == "" || name == "." || name == ".." || strings.IndexByte(name, '/') >= 0 || strings.IndexByte(name, 0) >= 0 {
		return fmt.Errorf("%q cannot name a file: %w", name, syscall.EINVAL)
	}
	return nil
}

// Find is [tree.Resolve] for a directory, with an error that starts with the path.
func Find(t tree.Tree, dir string) (tree.Attr, error) {
	attr, err := tree.Resolve(t, dir+"/")
	return attr, at(dir, errors.Unwrap(err))
}

func at(path string, err error) error {
	if err == nil {
		return nil
	}
	const longest = 1024
	if len(path) > longest {
		path = path[:longest] + "..."
	}
	return fmt.Errorf("%s: %w", cmp.Or(path, "/"), err)
}

func split(whole string) (dir, name string, err error) {
	dir, name = path.Split(strings.TrimRight(whole, "/"))
	if name == "" {
		return "", "", fmt.Errorf("%q is the root of the store; name something in it", whole)
	}
	return strings.TrimRight(dir, "/"), name, at(whole, CheckName(name))
}

// place is a name in a directory, and the file there if there is one.
type place struct {
	dir  tree.ID
	name string
	file tree.Attr
	// err is why file is not known: ENOENT, or damage.
	err error
}

func (e Editor) find(whole string) (place, error) {
	dirPath, name, err := split(whole)
	if err != nil {
		return place{}, err
	}
	dir, err := Find(e.Tree, dirPath)
	if err != nil {
		return place{}, err
	}
	file, err := e.Tree.Lookup(dir.ID, name)
	if err == nil && strings.HasSuffix(whole, "/") && !file.Mode.IsDir() {
		return place{}, at(whole, syscall.ENOTDIR)
	}
	return place{dir.ID, name, file, err}, nil
}

// MkdirAll returns the directory at a path, and makes it and its parents if they
// are missing. On a dry run, one that would be made has the ID 0.
func (e Editor) MkdirAll(whole string) (tree.Attr, error) {
	dir, err := Find(e.Tree, whole)
	if !errors.Is(err, fs.ErrNotExist) {
		return dir, err
	}
	if above, ok := strings.CutSuffix(strings.TrimRight(whole, "/"), "/."); ok {
		return e.MkdirAll(above)
	}
	parentPath, name, err := split(whole)
	if err != nil {
		return tree.Attr{}, err
	}
	parent, err := e.MkdirAll(parentPath)
	if err != nil || e.DryRun {
		return tree.Attr{}, err
	}
	dir, err = e.Tree.Create(parent.ID, name, NewFile(fs.ModeDir|0o777))
	return dir, at(whole, err)
}

// Put stores a regular file in one step, and makes its missing parents. A file
// that it replaces hands on its mode and owner, so that a private one stays private.
func (e Editor) Put(whole string, file tree.NewFile, contents io.Reader) (replaced bool, err error) {
	putter, ok := e.Tree.(tree.Putter)
	if !ok {
		return false, errors.New("this type of store does not take files by name; use filesys import")
	}
	dirPath, name, err := split(whole)
	if err != nil {
		return false, err
	}
	if strings.HasSuffix(whole, "/") {
		return false, fmt.Errorf("%s: %w; add the file's name", whole, syscall.EISDIR)
	}
	dir, err := e.MkdirAll(dirPath)
	if err != nil || dir.ID == 0 {
		return false, err
	}
	old, err := e.Tree.Lookup(dir.ID, name)
	if replaced = err == nil; replaced && old.Mode.IsDir() {
		return false, fmt.Errorf("%s: %w; add the file's name", whole, syscall.EISDIR)
	} else if replaced && old.Mode.IsRegular() {
		file.Mode, file.UID, file.GID = old.Mode.Perm(), old.UID, old.GID
	}
	if e.DryRun {
		return replaced, nil
	}
	_, err = putter.Put(dir.ID, name, file, contents)
	return replaced, at(whole, err)
}

// Move renames a file, into to if that is a directory, and returns its new path.
func (e Editor) Move(from, to string, mode tree.RenameMode) (string, error) {
	source, err := e.find(from)
	if err != nil {
		return "", err
	} else if source.err != nil {
		return "", at(from, source.err)
	}
	if _, err := Find(e.Tree, to); err == nil {
		to = strings.TrimRight(to, "/") + "/" + source.name
	} else if strings.HasSuffix(to, "/") && !source.file.Mode.IsDir() {
		return "", err
	}
	target, err := e.find(to)
	if err != nil {
		return "", err
	}
	if err = e.checkMove(source, target, to, mode); err == nil && !e.DryRun {
		err = e.Tree.Rename(source.dir, source.name, target.dir, target.name, mode)
	}
	if err != nil {
		return "", fmt.Errorf("cannot move %s to %s: %w", from, to, err)
	}
	return to, nil
}

// checkMove foresees what Rename would refuse, for the sake of a dry run.
func (e Editor) checkMove(source, target place, to string, mode tree.RenameMode) error {
	if source.file.Mode.IsDir() {
		above, _ := path.Split(strings.TrimRight(to, "/"))
		for id := target.dir; id != tree.Root; {
			if id == source.file.ID {
				return errors.New("a directory cannot go inside itself")
			}
			above += "../"
			dir, err := Find(e.Tree, above)
			if err != nil {
				return err
			}
			id = dir.ID
		}
	}
	switch {
	case target.err != nil:
		return nil
	case mode == tree.NoReplace:
		return syscall.EEXIST
	case target.file.ID == source.file.ID:
		return errors.New("they are the same file")
	case !target.file.Mode.IsDir() && source.file.Mode.IsDir():
		return syscall.ENOTDIR
	case target.file.Mode.IsDir() && !source.file.Mode.IsDir():
		return syscall.EISDIR
	case target.file.Mode.IsDir() && !IsEmpty(e.Tree, target.file.ID):
		return syscall.ENOTEMPTY
	}
	return nil
}

// IsEmpty reports whether a directory is known to hold nothing.
func IsEmpty(t tree.Tree, dir tree.ID) bool {
	empty := true
	err := t.List(dir, 0, func(tree.Entry) bool { empty = false; return false })
	return empty && err == nil
}

// Remove deletes a file, or with recursive a directory and all below it. It calls
// removed after each, and stops if that fails.
func (e Editor) Remove(whole string, recursive bool, removed func(path string, attr tree.Attr) error) error {
	found, err := e.find(whole)
	switch {
	case err != nil:
		return err
	case found.err != nil && !errors.Is(found.err, tree.ErrDamaged):
		return at(whole, found.err)
	case found.file.Mode.IsDir() && !recursive:
		return fmt.Errorf("%s: %w; add -r to remove it and all below it", whole, syscall.EISDIR)
	}
	return e.remove(strings.TrimRight(whole, "/"), found, removed)
}

func (e Editor) remove(whole string, found place, removed func(string, tree.Attr) error) error {
	if found.file.Mode.IsDir() {
		var failed error
		err := e.Tree.List(found.file.ID, 0, func(entry tree.Entry) bool {
			failed = e.remove(whole+"/"+entry.Name, place{dir: found.file.ID, name: entry.Name, file: entry.Attr}, removed)
			return failed == nil
		})
		if err = errors.Join(failed, at(whole, err)); err != nil {
			return err
		}
	}
	if !e.DryRun {
		if err := e.Tree.Remove(found.dir, found.name); err != nil {
			return at(whole, err)
		}
	}
	return removed(whole, found.file)
}
