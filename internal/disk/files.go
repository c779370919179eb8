package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// ReadFile returns a whole file, and refuses one of more than limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size > limit {
		return nil, fmt.Errorf("%s: %d bytes is over the limit of %d for this kind of file", path, info.Size, limit)
	}
	contents := make([]byte, info.Size)
	n, err := file.ReadAt(contents, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return contents[:n], err
}

// ReplaceFile durably gives path new contents, whole or not at all, by way of
// path+".tmp". Callers keep two writers of one path apart.
func ReplaceFile(path string, contents []byte, perm fs.FileMode) error {
	temporary := path + ".tmp"
	file, err := OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(contents, 0); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = Rename(temporary, path)
	}
	if err != nil {
		_ = Remove(temporary) // the next attempt truncates it anyway
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// MkdirAll durably makes a directory and its missing parents.
func MkdirAll(path string, perm fs.FileMode) error {
	path = filepath.Clean(path)
	if info, err := Stat(path); err == nil && info.Mode.IsDir() {
		return nil
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := MkdirAll(parent, perm); err != nil {
			return err
		}
	}
	if err := Mkdir(path, perm); err != nil {
		if info, statErr := Stat(path); statErr != nil || !info.Mode.IsDir() {
			return err
		}
	}
	return SyncDir(parent)
}

// RemoveAll deletes a path and everything under it. A missing path is no error.
func RemoveAll(path string) error {
	err := Remove(path)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	entries, listErr := ReadDir(path)
	if listErr != nil {
		return err
	}
	for _, entry := range entries {
		if err := RemoveAll(filepath.Join(path, entry.Name)); err != nil {
			return err
		}
	}
	return Remove(path)
}
