package container

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/disk"
)

const maxScratchInHeap = 16 << 20

// Scratch returns zeroed bytes to work in, until release is called. A large space
// is a mapped temporary file that has no name, so that the kernel can evict it.
func Scratch(size int64) (space []byte, release func() error, err error) {
	if size <= maxScratchInHeap {
		return make([]byte, size), func() error { return nil }, nil
	}
	if space, err = mapTemporary(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), size); err != nil { // /tmp is often memory
		return nil, nil, fmt.Errorf("making a temporary file of %d bytes: %w; set TMPDIR to a directory with room", size, err)
	}
	return space, func() error { return unix.Munmap(space) }, nil
}

func mapTemporary(dir string, size int64) ([]byte, error) {
	if space, err := disk.SpaceAt(dir); err == nil && space.Free < size {
		return nil, unix.ENOSPC // without filling the disk to find out
	}
	file, err := os.CreateTemp(dir, "seqfs-scratch-")
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return nil, err
	}
	// A hole that a full disk cannot fill would end the process.
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Fallocate(int(file.Fd()), 0, 0, size)
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = file.Truncate(size)
	}
	if err != nil {
		return nil, err
	}
	return unix.Mmap(int(file.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}
