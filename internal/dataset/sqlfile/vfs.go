package sqlfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/ncruces/go-sqlite3/vfs"

	"github.com/seqfs/seqfs/internal/disk"
)

const readingVFS, writingVFS = "seqfs-read", "seqfs-write"

func init() {
	vfs.Register(readingVFS, fileSystem{})
	vfs.Register(writingVFS, fileSystem{writes: true})
}

// failures holds, by a database's path, the last error of the disk under it. SQLite
// forgets the cause while it cleans up.
var failures sync.Map

func remember(name string, err error) error {
	if err != nil && !errors.Is(err, io.EOF) {
		failures.Store(strings.TrimSuffix(strings.TrimSuffix(name, "-journal"), "-wal"), err)
	}
	return err
}

type fileSystem struct{ writes bool }

func (s fileSystem) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	if name == "" {
		return &shadow{}, flags, nil
	}
	flag := os.O_RDONLY
	if s.writes {
		flag = os.O_RDWR
		if flags&vfs.OPEN_CREATE != 0 {
			flag |= os.O_CREATE
		}
	}
	opened, err := disk.OpenFile(name, flag, 0o644)
	isMain := flags&vfs.OPEN_MAIN_DB != 0
	switch {
	case errors.Is(err, fs.ErrNotExist) && !s.writes && !isMain:
		return &shadow{}, flags, nil
	case err != nil:
		return nil, flags, remember(name, err)
	case s.writes:
		if !isMain {
			disk.KeepOwner(name)
		}
		return &file{File: opened, nameUnsynced: !isMain}, flags, nil
	}
	return &shadow{under: &file{File: opened}}, flags, nil
}

func (s fileSystem) Delete(name string, syncDir bool) error {
	if !s.writes {
		return nil
	}
	if err := disk.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return remember(name, err)
	}
	if syncDir {
		return remember(name, disk.SyncDir(filepath.Dir(name)))
	}
	return nil
}

func (fileSystem) Access(name string, _ vfs.AccessFlag) (bool, error) {
	info, err := disk.Stat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && info.Size > 0, err
}

func (fileSystem) FullPathname(name string) (string, error) { return name, nil }

// The bytes that SQLite locks everywhere, so that the sqlite3 program and we keep
// out of each other's way.
const (
	pendingByte = 0x40000000 + iota
	reservedByte
	sharedByte
)

// file waits for its locks. Two writers would deadlock, but a segment has one at a time.
type file struct {
	disk.File
	level        vfs.LockLevel
	nameUnsynced bool
}

func (f *file) Sync(vfs.SyncFlag) error {
	if err := f.File.Sync(); err != nil || !f.nameUnsynced {
		return remember(f.Path(), err)
	}
	f.nameUnsynced = false
	return remember(f.Path(), disk.SyncDir(filepath.Dir(f.Path())))
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	return n, remember(f.Path(), err)
}

func (f *file) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	return n, remember(f.Path(), err)
}

func (f *file) Truncate(size int64) error { return remember(f.Path(), f.File.Truncate(size)) }

func (f *file) Size() (int64, error) {
	info, err := f.Stat()
	return info.Size, err
}

func (f *file) set(slot int64, mode disk.LockMode) error { return f.File.Lock(slot, mode, true) }

func (f *file) Lock(level vfs.LockLevel) (err error) {
	switch {
	case level <= f.level:
		return nil
	case level == vfs.LOCK_SHARED:
		err = errors.Join(f.set(pendingByte, disk.Shared), f.set(sharedByte, disk.Shared), f.set(pendingByte, disk.Unlocked))
	case level == vfs.LOCK_RESERVED:
		err = f.set(reservedByte, disk.Exclusive)
	default:
		err = errors.Join(f.set(pendingByte, disk.Exclusive), f.set(sharedByte, disk.Exclusive))
	}
	if err == nil {
		f.level = level
	}
	return err
}

func (f *file) Unlock(level vfs.LockLevel) error {
	if level >= f.level {
		return nil
	}
	mode := disk.Unlocked
	if f.level = level; level == vfs.LOCK_SHARED {
		mode = disk.Shared
	}
	return errors.Join(f.set(sharedByte, mode), f.set(pendingByte, disk.Unlocked), f.set(reservedByte, disk.Unlocked))
}

func (f *file) CheckReservedLock() (bool, error) {
	if f.level >= vfs.LOCK_RESERVED {
		return true, nil
	}
	return f.Locked(reservedByte)
}

func (*file) SectorSize() int { return blockSize }

func (*file) DeviceCharacteristics() vfs.DeviceCharacteristic { return vfs.IOCAP_POWERSAFE_OVERWRITE }
