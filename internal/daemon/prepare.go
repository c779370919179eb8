package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/tree"
)

const defaultType = "hashed"

// prepare makes the paths absolute, checks them, and creates what is asked for.
func prepare(config *Config, rollBack *undo) (clearedDead bool, err error) {
	if config.Store == "" || config.Dir == "" {
		return false, errors.New("an empty argument names no store and no directory")
	}
	config.Dir = resolveMissing(config.Dir)
	if !remote.IsURL(config.Store) {
		config.Store = resolveMissing(config.Store)
		if within(config.Store, config.Dir) || within(config.Dir, config.Store) {
			return false, fmt.Errorf("the store %s and the mount point %s overlap; choose a mount point beside the store", config.Store, config.Dir)
		}
	}
	if clearedDead, err = clearDeadMount(config.Dir); err != nil {
		return false, err
	}
	if config.Create {
		if err := makeDirs(config.Dir, rollBack); err != nil {
			return false, err
		}
	}
	if err := checkMountPoint(config.Dir); err != nil {
		return false, err
	}
	if config.Create {
		err = createStore(config.Store, config.Type, rollBack)
	}
	return clearedDead, err
}

// resolveMissing is [mountpoint.Resolve] for a path whose end need not exist.
func resolveMissing(path string) string {
	if resolved, err := mountpoint.Resolve(path); err == nil {
		return resolved
	}
	path, _ = filepath.Abs(path) // without a working directory, opening it says so
	if parent := filepath.Dir(path); parent != path && path != "" {
		return filepath.Join(resolveMissing(parent), filepath.Base(path))
	}
	return path
}

func clearDeadMount(dir string) (cleared bool, err error) {
	mount, found, err := mountpoint.Find(dir)
	if !found {
		return false, err
	}
	if !dead(mount) {
		return false, fmt.Errorf("%s is already mounted on %s; choose another directory, or first run: seqfs unmount %[2]s", mount.Source, dir)
	}
	return true, mount.Clear()
}

func checkMountPoint(dir string) error {
	opened, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the mount point %s does not exist; make it with mkdir, or add --create", dir)
	case errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("the mount point %s is not a directory; name an empty directory", dir)
	case err != nil:
		return fmt.Errorf("%w; name an empty directory of your own", err)
	}
	defer opened.Close()
	names, err := opened.Readdirnames(1)
	if len(names) > 0 {
		return fmt.Errorf("the mount point %s is not empty, and a mount would hide %q; name an empty directory", dir, names[0])
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// makeDirs is os.MkdirAll that can be taken back.
func makeDirs(dir string, rollBack *undo) error {
	if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) {
		return nil // using it tells what is wrong
	}
	if err := makeDirs(filepath.Dir(dir), rollBack); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o777); err != nil {
		return err
	}
	rollBack.add(func() { os.Remove(dir) })
	return nil
}

// createStore makes the store if it is missing or an empty directory.
func createStore(path, wanted string, rollBack *undo) error {
	if remote.Is(path) {
		return fmt.Errorf("%s is a place to push to, and --create makes only local stores; leave it out, or get a writable copy with filesys pull", path)
	}
	_, err := os.Lstat(path)
	missing := errors.Is(err, fs.ErrNotExist)
	if !missing && checkMountPoint(path) != nil {
		if _, actual, err := store.Detect(path); err == nil && wanted != "" && actual != wanted {
			return fmt.Errorf("%s exists already with type %s, not %s; leave out the type, or name another store", path, actual, wanted)
		}
		return nil
	}
	if err := makeDirs(filepath.Dir(path), rollBack); err != nil {
		return err
	}
	options := store.CreateOptions{Type: cmp.Or(wanted, defaultType)}
	if err := store.Create(path, options); err != nil {
		return err
	}
	rollBack.add(func() { removeUnused(path, missing) })
	return nil
}

// removeUnused takes back a new store, unless another process has found it since.
func removeUnused(path string, withDir bool) {
	opened, err := store.Open(path, store.Options{Write: true, MountPoint: path})
	if err != nil {
		return
	}
	defer opened.Tree.Close()
	if empty(opened.Tree) {
		entries, _ := os.ReadDir(path)
		for _, entry := range entries {
			os.RemoveAll(filepath.Join(path, entry.Name()))
		}
		if withDir {
			os.Remove(path)
		}
	}
}

func empty(t tree.Tree) bool {
	entries := 0
	err := t.List(tree.Root, 0, func(tree.Entry) bool { entries++; return false })
	return err == nil && entries == 0
}
