package fusefs

import (
	"errors"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/seqfs/seqfs/tree"
)

// directHandle is the bit of a file handle which says that it bypasses the page
// cache. The other bits are 0 unless the tree is an Opener.
const directHandle = 1

// handles holds the open files of a [tree.Opener].
type handles struct {
	mutex sync.RWMutex
	open  map[uint64]tree.Handle
	last  uint64
}

func (h *handles) add(handle tree.Handle) uint64 {
	h.mutex.Lock()
	defer h.mutex.Unlock()
	if h.open == nil {
		h.open = map[uint64]tree.Handle{}
	}
	h.last += 2
	h.open[h.last] = handle
	return h.last
}

func (h *handles) get(number uint64) tree.Handle {
	if number <= directHandle {
		return nil
	}
	h.mutex.RLock()
	defer h.mutex.RUnlock()
	return h.open[number&^directHandle]
}

func (h *handles) close(number uint64) error {
	handle := h.get(number)
	if handle == nil {
		return nil
	}
	h.mutex.Lock()
	delete(h.open, number&^directHandle)
	h.mutex.Unlock()
	return handle.Close()
}

// closeAll is for the end, as unmounting drops the releases that are still on their way.
func (h *handles) closeAll() (err error) {
	for number := range h.open {
		err = errors.Join(err, h.close(number))
	}
	return err
}

// Open answers ENOSYS if the tree need not know, after which the kernel opens and
// closes files by itself.
func (f *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if f.opener == nil && f.viewer == nil {
		return fuse.ENOSYS
	}
	return f.open(subject(&in.InHeader), int(in.Flags)&^syscall.O_CREAT, out)
}

func (f *fileSystem) open(id tree.ID, flags int, out *fuse.OpenOut) fuse.Status {
	access := flags & syscall.O_ACCMODE
	if access != syscall.O_RDONLY && !f.writable(id) {
		return fuse.EROFS
	}
	if f.opener != nil && !isExtra(id) {
		handle, err := f.opener.Open(id, flags)
		if err != nil {
			return f.errno(err)
		}
		out.Fh = f.handles.add(handle)
	}
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	if out.Fh == 0 || access == syscall.O_RDONLY {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	// A file that is only written cannot be mapped, and the page cache would cost it a copy.
	// One that may only grow must not be, as writes to a mapping are refused too late.
	onlyGrows := f.extras.since != nil && access == syscall.O_RDWR && flags&syscall.O_CREAT == 0
	if access == syscall.O_WRONLY || onlyGrows || f.volatile(id) {
		out.Fh |= directHandle
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	return fuse.OK
}

func (f *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if f.opener == nil {
		return fuse.ENOSYS
	}
	handle := f.handles.get(in.Fh)
	if handle == nil {
		return fuse.OK
	}
	err := handle.Flush()
	if in.Fh&directHandle != 0 {
		// The tree may have shown the handle's writes only now.
		f.bypassedCache(subject(&in.InHeader), 0, 0)
	}
	return f.errno(err)
}

func (f *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if err := f.handles.close(in.Fh); err != nil && f.options.Warn != nil {
		f.options.Warn(err) // no program waits for the answer
	}
}
