package crashdisk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/disk"
)

type file struct {
	disk   *Disk
	node   *node
	path   string
	access int // O_RDONLY, O_WRONLY or O_RDWR
	closed bool
	locks  map[int64]disk.LockMode
}

// usable refuses a closed file, and one that was opened with the barred access mode.
func (f *file) usable(barred int) error {
	if f.closed {
		return fs.ErrClosed
	} else if f.access == barred {
		return syscall.EBADF
	}
	return nil
}

const noneBarred = -1

func (f *file) look(op string, barred int, do func() error) error {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	err := f.usable(barred)
	if err == nil {
		err = do()
	}
	return pathError(op, f.path, err)
}

func (f *file) Path() string                     { return f.path }
func (f *file) Advise(int64, int64, disk.Advice) {}

func (f *file) Stat() (info disk.Info, err error) {
	err = f.look("stat", noneBarred, func() error {
		info = f.disk.info(f.node)
		return nil
	})
	return info, err
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.look("read", os.O_WRONLY, func() error {
		if f.node.mode.IsDir() {
			return syscall.EISDIR
		} else if offset < 0 {
			return syscall.EINVAL
		}
		n = copy(p, f.node.data.bytes[min(offset, f.node.data.size()):])
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.disk.attempt(Write, f.path, func(step Step, failure error) error {
		if err := f.usable(os.O_RDONLY); err != nil {
			return err
		} else if offset < 0 || offset+int64(len(p)) < 0 {
			return syscall.EINVAL
		}
		n = len(p)
		if failure != nil && n > 0 {
			// The kernel copies page by page, so a write never fails inside a sector.
			n = int(max(0, (offset+seeded(uint64(step.N)).Int64N(int64(n)))/SectorSize*SectorSize-offset))
		}
		if room := f.node.taken + max(0, f.disk.options.Capacity-f.disk.used) - offset; int64(n) > room {
			n, failure = int(max(room, 0)), syscall.ENOSPC
		}
		if n > 0 {
			_ = f.disk.take(f.node, offset+int64(n)) // n was cut to what fits
			f.node.write(p[:n], offset)
		}
		return failure
	})
	return n, err
}

func (f *file) change(op Op, valid bool, do func() error) error {
	return f.disk.step(op, f.path, func(Step) error {
		if err := f.usable(os.O_RDONLY); err != nil {
			return err
		} else if !valid {
			return syscall.EINVAL
		}
		return do()
	})
}

func (f *file) Truncate(size int64) error {
	return f.change(Truncate, size >= 0, func() error { return f.disk.truncate(f.node, size) })
}

func (f *file) Reserve(offset, length int64) error {
	valid := offset >= 0 && length > 0 && offset+length > 0
	return f.change(Reserve, valid, func() error { return f.disk.take(f.node, offset+length) })
}

func (f *file) Sync() error {
	return f.disk.attempt(Sync, f.path, func(step Step, injected error) error {
		switch {
		case f.closed:
			return fs.ErrClosed
		case injected != nil:
			random := seeded(uint64(step.N))
			f.node.sync(func() bool { return random.IntN(2) == 0 })
		case f.disk.ignores(step):
		case f.node.mode.IsDir():
			f.disk.syncNames(f.node)
		default:
			f.node.sync(always)
		}
		return injected
	})
}

func (f *file) Close() error {
	return f.look("close", noneBarred, func() error {
		f.closed = true
		f.node.open = slices.DeleteFunc(f.node.open, func(other *file) bool { return other == f })
		f.disk.release(f.node)
		f.disk.unlocked.Broadcast()
		return nil
	})
}

func (f *file) conflicts(slot int64, mode disk.LockMode) bool {
	return mode != disk.Unlocked && slices.ContainsFunc(f.node.open, func(other *file) bool {
		held := other.locks[slot]
		return other != f && held != disk.Unlocked && (held == disk.Exclusive || mode == disk.Exclusive)
	})
}

var barredFromLock = [...]int{disk.Unlocked: noneBarred, disk.Shared: os.O_WRONLY, disk.Exclusive: os.O_RDONLY}

func (f *file) Lock(slot int64, mode disk.LockMode, wait bool) error {
	return f.look("lock", barredFromLock[mode], func() error {
		for f.conflicts(slot, mode) {
			if !wait {
				return disk.ErrLocked
			}
			f.disk.unlocked.Wait()
		}
		if f.locks == nil {
			f.locks = map[int64]disk.LockMode{}
		}
		f.locks[slot] = mode
		f.disk.unlocked.Broadcast()
		return nil
	})
}

func (f *file) Locked(slot int64) (locked bool, err error) {
	err = f.look("test lock on", noneBarred, func() error {
		locked = f.conflicts(slot, disk.Exclusive)
		return nil
	})
	return locked, err
}

// mapping lies outside Go's heap, so that a vast one costs only what is touched.
type mapping struct {
	file  *file
	bytes []byte
}

func (f *file) Map(length int64) (disk.Mapping, error) {
	m := &mapping{file: f}
	if err := f.look("map", os.O_WRONLY, func() (err error) {
		if !f.disk.options.Map {
			return errors.ErrUnsupported
		}
		m.bytes, err = unix.Mmap(-1, 0, int(length), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
		if err != nil {
			return errors.Join(errors.ErrUnsupported, err)
		}
		copy(m.bytes, f.node.data.bytes)
		f.node.mappings = append(f.node.mappings, m)
		return nil
	}); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *mapping) Bytes() []byte { return m.bytes }

func (m *mapping) from(offset int64) []byte { return m.bytes[min(offset, int64(len(m.bytes))):] }

func (m *mapping) Close() error {
	m.file.disk.mu.Lock()
	defer m.file.disk.mu.Unlock()
	n := m.file.node
	n.mappings = slices.DeleteFunc(n.mappings, func(other *mapping) bool { return other == m })
	return unix.Munmap(m.bytes)
}
