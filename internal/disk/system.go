package disk

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// system is the operating system's own file tree.
type system struct{}

func (system) OpenFile(path string, flag int, perm fs.FileMode) (File, error) {
	// O_NONBLOCK keeps a fifo given by mistake from hanging the caller.
	file, err := os.OpenFile(path, flag|unix.O_NONBLOCK, perm)
	if err != nil {
		return nil, err
	}
	return systemFile{file}, nil
}

func (system) Stat(path string) (Info, error) { return infoOf(os.Stat(path)) }

func (system) ReadDir(path string) ([]Entry, error) {
	found, err := os.ReadDir(path)
	entries := make([]Entry, len(found))
	for i, entry := range found {
		entries[i] = Entry{Name: entry.Name(), Type: entry.Type()}
	}
	return entries, err
}

func (system) Mkdir(path string, perm fs.FileMode) error { return os.Mkdir(path, perm) }
func (system) Remove(path string) error                  { return os.Remove(path) }
func (system) Rename(from, to string) error              { return os.Rename(from, to) }
func (system) Link(from, to string) error                { return os.Link(from, to) }

func (system) SetModTime(path string, modTime time.Time) error {
	return os.Chtimes(path, time.Time{}, modTime)
}

func (system) SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (system) Space(path string) (Space, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return Space{}, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	return Space{Total: int64(stat.Blocks) * stat.Frsize, Free: int64(stat.Bavail) * stat.Frsize}, nil
}

func infoOf(found fs.FileInfo, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	info := Info{Size: found.Size(), Mode: found.Mode(), ModTime: found.ModTime()}
	if stat, ok := found.Sys().(*syscall.Stat_t); ok {
		info.UID, info.GID = stat.Uid, stat.Gid
		info.Identity = Identity{Device: stat.Dev, Inode: stat.Ino}
	}
	return info, nil
}

type systemFile struct{ *os.File }

func (f systemFile) Path() string        { return f.Name() }
func (f systemFile) Stat() (Info, error) { return infoOf(f.File.Stat()) }

// call runs a system call on the descriptor, again if a signal interrupts it.
func (f systemFile) call(op string, do func(fd int) error) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if closed := conn.Control(func(fd uintptr) {
		for err = do(int(fd)); errors.Is(err, unix.EINTR); {
			err = do(int(fd))
		}
	}); closed != nil {
		err = closed
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: f.Name(), Err: err}
	}
	return nil
}

func (f systemFile) Sync() error { return f.call("sync", unix.Fdatasync) }

func (f systemFile) Reserve(offset, length int64) error {
	err := f.call("reserve space in", func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, offset, length)
	})
	if !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	// Where nothing can be set aside, the free space is the best forecast.
	return f.call("reserve space in", func(fd int) error {
		var stat unix.Statfs_t
		if unix.Fstatfs(fd, &stat) == nil && stat.Blocks > 0 && int64(stat.Bavail)*stat.Frsize < length {
			return unix.ENOSPC
		}
		return nil
	})
}

var fadvice = [...]int{
	Sequential: unix.FADV_SEQUENTIAL,
	Random:     unix.FADV_RANDOM,
	WillNeed:   unix.FADV_WILLNEED,
	DontNeed:   unix.FADV_DONTNEED,
}

func (f systemFile) Advise(offset, length int64, advice Advice) {
	_ = f.call("advise", func(fd int) error { // a hint that fails costs only speed
		if advice == StartWriting {
			return unix.SyncFileRange(fd, offset, length, unix.SYNC_FILE_RANGE_WRITE)
		}
		// The kernel would visit each page, even if all are there.
		var cached unix.Cachestat_t
		if advice == WillNeed && length > 0 &&
			unix.Cachestat(uint(fd), &unix.CachestatRange{Off: uint64(offset), Len: uint64(length)}, &cached, 0) == nil &&
			int64(cached.Cache)*int64(os.Getpagesize()) >= length {
			return nil
		}
		return unix.Fadvise(fd, offset, length, fadvice[advice])
	})
}

func (f systemFile) Map(length int64) (Mapping, error) {
	var mapped []byte
	err := f.call("map", func(fd int) (err error) {
		mapped, err = unix.Mmap(fd, 0, int(length), unix.PROT_READ, unix.MAP_SHARED)
		return err
	})
	if err != nil {
		return nil, errors.Join(errors.ErrUnsupported, err)
	}
	return systemMapping(mapped), nil
}

type systemMapping []byte

func (m systemMapping) Bytes() []byte { return m }
func (m systemMapping) Close() error  { return unix.Munmap(m) }

var lockTypes = [...]int16{Unlocked: unix.F_UNLCK, Shared: unix.F_RDLCK, Exclusive: unix.F_WRLCK}

func (f systemFile) Lock(slot int64, mode LockMode, wait bool) error {
	command := unix.F_OFD_SETLK
	if wait {
		command = unix.F_OFD_SETLKW
	}
	return f.call("lock", func(fd int) error {
		err := unix.FcntlFlock(uintptr(fd), command, &unix.Flock_t{Type: lockTypes[mode], Start: slot, Len: 1})
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
			return ErrLocked
		}
		return err
	})
}

func (f systemFile) Locked(slot int64) (bool, error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: slot, Len: 1}
	err := f.call("test lock on", func(fd int) error {
		return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock)
	})
	return err == nil && lock.Type != unix.F_UNLCK, err
}
