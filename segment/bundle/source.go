package bundle

import (
	"errors"

	"golang.org/x/sys/unix"
)

// sourceFile is a file being exported. A bare descriptor spares each small file
// the system calls with which package os sets one up.
type sourceFile struct {
	fd     int
	stat   unix.Stat_t // from before the first read
	export *export
}

// Read is never asked for more than the file held when it was opened.
func (f *sourceFile) Read(p []byte) (int, error) {
	x := f.export
	if err := x.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := uninterrupted(func() (int, error) { return unix.Read(f.fd, p) })
	if err != nil {
		return 0, err
	} else if n == 0 {
		return 0, ErrChanged
	}
	if x.done += int64(n); x.Progress != nil {
		x.Progress(x.done, 0)
	}
	return n, nil
}

func (f *sourceFile) unchanged() error {
	var now unix.Stat_t
	if err := unix.Fstat(f.fd, &now); err != nil {
		return err
	}
	if now.Size != f.stat.Size || now.Mtim != f.stat.Mtim || now.Ctim != f.stat.Ctim {
		return ErrChanged
	}
	return nil
}

func uninterrupted(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}
