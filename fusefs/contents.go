package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/tree"
)

func (f *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	id := subject(&in.InHeader)
	first := !isExtra(id) && f.pages.claim(id)
	var n int
	var err error
	if handle := f.handles.get(in.Fh); handle != nil {
		n, err = handle.ReadAt(buffer, int64(in.Offset))
	} else {
		n, err = f.treeOf(id).ReadAt(id, buffer, int64(in.Offset))
	}
	if err != nil {
		return nil, f.errno(err) // a short read would pass for the end of the file
	}
	f.readBytes.Add(int64(n))
	if first && f.prefetch != nil {
		f.advance(f.prefetch.begin(id, in.Pid))
	}
	return fuse.ReadResultData(buffer[:n]), fuse.OK
}

// Write is reached by every write(2) before it returns: without the kernel's
// writeback cache, errors reach the writer and the store's timers start at once.
func (f *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	id := subject(&in.InHeader)
	if !f.writable(id) {
		return 0, fuse.EROFS
	}
	direct := in.Fh&directHandle != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0
	if direct {
		if err := f.dropCapabilities(id); err != nil {
			return 0, f.errno(err)
		}
	} else {
		f.pages.claim(id)
	}
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if err := f.dropPrivileges(id); err != nil {
			return 0, f.errno(err)
		}
	}
	var n int
	var err error
	if handle := f.handles.get(in.Fh); handle != nil {
		n, err = handle.WriteAt(data, int64(in.Offset))
	} else {
		n, err = f.writer.WriteAt(id, data, int64(in.Offset))
	}
	if n == 0 {
		return 0, f.errno(err)
	}
	f.writtenBytes.Add(int64(n))
	if direct {
		f.bypassedCache(id, int64(in.Offset), int64(n))
		// For O_SYNC the kernel follows only the writes that went through its cache with an fsync.
		if in.Flags&syscall.O_DSYNC != 0 {
			if err := f.writer.Sync(); err != nil {
				return 0, f.errno(err)
			}
		}
	}
	return uint32(n), fuse.OK // after a short write, the program meets the error when it goes on
}

// bypassedCache drops the pages that a direct write has made stale, which not every
// kernel does by itself. Such a request holds no page's lock.
func (f *fileSystem) bypassedCache(id tree.ID, offset, length int64) {
	if f.pages.claimed(id) {
		f.pages.claimAndWait(id)
		f.conn.DropContents(uint64(id), offset, length)
	}
}

// writeBack has the kernel send the pages that are dirty in shared mappings.
func (f *fileSystem) writeBack() {
	if f.writer != nil {
		for id := range f.pages.snapshot().all() {
			f.conn.DropContents(uint64(id), 0, 0)
		}
	}
}

func (f *fileSystem) Fsync(_ <-chan struct{}, _ *fuse.FsyncIn) fuse.Status {
	if f.writer == nil {
		return fuse.OK
	}
	return f.errno(f.writer.Sync())
}

func (f *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	id := subject(&in.InHeader)
	allocator, ok := f.writer.(tree.Allocator)
	if !ok || !f.writable(id) || in.Mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	f.pages.claimAndWait(id)
	if in.Uid != 0 {
		if err := f.dropPrivileges(id); err != nil {
			return f.errno(err)
		}
	}
	return f.errno(allocator.Allocate(id, int64(in.Offset), int64(in.Length), in.Mode&zeroing != 0, in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0))
}

// Lseek serves SEEK_DATA and SEEK_HOLE. After ENOSYS the kernel takes all for data.
func (f *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if f.sparse == nil {
		return fuse.ENOSYS
	}
	id, offset := subject(&in.InHeader), int64(in.Offset)
	attr, err := f.treeOf(id).Stat(id)
	if err != nil {
		return f.errno(err)
	}
	if offset < 0 || offset >= attr.Size {
		return fuse.Status(syscall.ENXIO)
	}
	start, end := offset, attr.Size
	if !isExtra(id) {
		if start, end, err = f.sparse.NextData(id, offset); err != nil {
			return f.errno(err)
		}
	}
	switch {
	case in.Whence == unix.SEEK_DATA && start >= attr.Size:
		return fuse.Status(syscall.ENXIO)
	case in.Whence == unix.SEEK_DATA:
		out.Offset = uint64(max(start, offset))
	case start > offset:
		out.Offset = uint64(offset)
	default:
		out.Offset = uint64(end)
	}
	return fuse.OK
}
