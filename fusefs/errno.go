package fusefs

import (
	"errors"
	"io/fs"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/seqfs/seqfs/tree"
)

// errno is the one place where an error becomes a status. What tells of trouble
// with the store, rather than with the request, also goes to [Options.Warn].
func (f *fileSystem) errno(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	number := errnoOf(err)
	switch number {
	case syscall.EIO, syscall.ENOSPC, syscall.EDQUOT, syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM:
		if f.options.Warn != nil {
			f.options.Warn(err)
		}
	}
	return fuse.Status(number)
}

var errnoOfClass = []struct {
	class  error
	number syscall.Errno
}{
	{fs.ErrNotExist, syscall.ENOENT},
	{fs.ErrExist, syscall.EEXIST},
	{fs.ErrPermission, syscall.EACCES},
	{fs.ErrInvalid, syscall.EINVAL},
	{errors.ErrUnsupported, syscall.ENOTSUP},
	{tree.ErrInUse, syscall.EBUSY},
}

func errnoOf(err error) syscall.Errno {
	if errors.Is(err, tree.ErrDamaged) {
		return syscall.EIO
	}
	number, ok := errors.AsType[syscall.Errno](err)
	if !ok {
		for _, known := range errnoOfClass {
			if errors.Is(err, known.class) {
				return known.number
			}
		}
		return syscall.EIO
	}
	switch number {
	case 0, syscall.ENOSYS, syscall.EINTR, syscall.ENOTCONN, syscall.ECONNABORTED, syscall.ECONNREFUSED,
		syscall.ECONNRESET, syscall.ETIMEDOUT, syscall.EHOSTUNREACH, syscall.ENETUNREACH, syscall.EPIPE:
		// These would speak of the mount itself. ENOSYS would even turn the operation off for good.
		return syscall.EIO
	}
	return number
}
