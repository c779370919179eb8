// Package container is what kvseq files, hash indexes and archives share: how
// they are made, locked, read ahead, verified and salvaged.
package container

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/superblock"
)

// The bytes of a container file that are locked.
const (
	// WriterSlot is held exclusively by the one writer.
	WriterSlot = 0
	// ReaderSlot is shared by readers. It keeps out only edits of the superblock.
	ReaderSlot = 1 << 40
)

// VarEdits is the superblock variable that counts a kvseq's changes in place and
// rollbacks. It is odd while some are not synced.
const VarEdits = "EDITS"

// Open opens a container file and takes the writer's or a reader's lock.
func Open(path string, write bool) (disk.File, error) {
	flag := os.O_RDONLY
	if write {
		flag = os.O_RDWR
	}
	for {
		file, err := disk.OpenFile(path, flag, 0)
		if err != nil {
			return nil, err
		}
		current, err := claim(file, write)
		if err == nil && current {
			return file, nil
		}
		if err = errors.Join(err, file.Close()); err != nil {
			return nil, err
		}
	}
}

// claim locks a file, and reports whether its path still leads to it.
func claim(file disk.File, write bool) (current bool, err error) {
	opened, err := file.Stat()
	if err != nil {
		return false, err
	} else if !opened.Mode.IsRegular() {
		return false, fmt.Errorf("%s is not a regular file: %w; for a whole store, use filesys", file.Path(), fault.ErrForeign)
	}
	if !write {
		_ = file.Lock(ReaderSlot, disk.Shared, false) // reading needs no lock, and not every disk has them
		return true, nil
	}
	if err := file.Lock(WriterSlot, disk.Exclusive, false); errors.Is(err, disk.ErrLocked) {
		return false, fmt.Errorf("%s is %w: another process is writing to it; try again once that has finished",
			file.Path(), fault.ErrInUse)
	} else if err != nil {
		return false, err
	}
	named, err := disk.Stat(file.Path())
	return named.Identity == opened.Identity, err
}

// Create durably makes a file of what fill writes, whole or not at all.
func Create(path string, fill func(disk.File) error) error {
	taken := fmt.Errorf("%s: %w; choose another name, or remove it first", path, fs.ErrExist)
	if _, err := disk.Stat(path); err == nil {
		return taken
	}
	draft, err := Draft(path, 0o666, fill)
	if err != nil {
		return err
	}
	err = disk.Link(draft, path)
	if errors.Is(err, syscall.EPERM) || errors.Is(err, errors.ErrUnsupported) { // a disk without hard links
		err = disk.Rename(draft, path)
	}
	_ = disk.Remove(draft) // at worst a spare name stays
	if errors.Is(err, fs.ErrExist) {
		return taken
	} else if err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(path))
}

// Draft writes and syncs a file beside path, and returns its temporary name.
func Draft(path string, perm fs.FileMode, fill func(disk.File) error) (string, error) {
	draft := filepath.Join(filepath.Dir(path), fmt.Sprintf(".seqfs-%016x.tmp", rand.Uint64()))
	file, err := disk.OpenFile(draft, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
	if err == nil {
		if err = fill(file); err == nil {
			err = file.Sync()
		}
		if err = errors.Join(err, file.Close()); err == nil {
			return draft, nil
		}
		_ = disk.Remove(draft) // the first error is the one to report
	}
	var failed *fs.PathError
	if errors.As(err, &failed) && failed.Path == draft {
		failed.Path = path // the name that the caller knows
	}
	return "", err
}

// Install durably puts a draft in the place of path, or else removes it.
func Install(draft, path string) error {
	if err := disk.Rename(draft, path); err != nil {
		_ = disk.Remove(draft) // the first error is the one to report
		return err
	}
	return disk.SyncDir(filepath.Dir(path))
}

// Bytes is the fill function of a file with these contents.
func Bytes(contents []byte) func(disk.File) error {
	return func(file disk.File) error {
		_, err := file.WriteAt(contents, 0)
		return err
	}
}

// Commit makes a file's contents durable, and then its superblock. It fills the
// second slot too, so that damage to one cannot bring back older values.
func Commit(file disk.File, header *superblock.Block) error {
	for range 2 {
		if err := file.Sync(); err != nil {
			return err
		}
		if err := header.Write(file); err != nil {
			return err
		}
	}
	return nil
}

// Rewrite writes a range over itself. Bytes whose sync failed in an earlier
// process can still be read, but no later sync would store them without this.
func Rewrite(file interface {
	io.ReaderAt
	io.WriterAt
}, start, end int64) error {
	buffer := make([]byte, max(0, min(end-start, 1<<20)))
	for ; start < end; start += int64(len(buffer)) {
		buffer = buffer[:min(int64(len(buffer)), end-start)]
		if n, err := file.ReadAt(buffer, start); n < len(buffer) {
			return err
		}
		if _, err := file.WriteAt(buffer, start); err != nil {
			return err
		}
	}
	return nil
}

// Uncached reads a file and leaves nothing of it in the page cache.
type Uncached struct{ disk.File }

// ReadAt implements [io.ReaderAt].
func (f Uncached) ReadAt(p []byte, offset int64) (int, error) {
	// The kernel drops only what lies wholly in the range, and caches in units of up to this.
	const folio = 2 << 20
	n, err := f.File.ReadAt(p, offset)
	start := offset &^ (folio - 1)
	f.Advise(start, (offset+int64(n)-start+4095)&^4095, disk.DontNeed)
	return n, err
}
