package sortedfile

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

const (
	writerSlot = iota
	mountSlot
	// A mount never gives way, but its daemon may be just finishing.
	mountPatience = 2 * time.Second
	// The lock file holds a number that each writer draws anew, and then its name.
	ticketSize = 8
)

// Lock makes this process a segment's one writer until the file is closed. It waits
// up to patience for its turn. A mount gives its mountPoint, for others to be told.
func Lock(dir, mountPoint string, patience time.Duration) (disk.File, error) {
	file, err := disk.OpenFile(filepath.Join(dir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	disk.KeepOwner(file.Path())
	start := time.Now()
	for pause := time.Millisecond; ; pause = min(2*pause, 20*time.Millisecond) {
		if err = file.Lock(writerSlot, disk.Exclusive, false); !errors.Is(err, disk.ErrLocked) {
			break
		}
		mounted, _ := file.Locked(mountSlot)
		if waited := time.Since(start); waited >= patience || mounted && waited >= mountPatience {
			err = inUse(dir, file, mounted)
			break
		}
		time.Sleep(pause)
	}
	holder := fmt.Sprintf("process %d", os.Getpid())
	if err == nil && mountPoint != "" {
		holder = fmt.Sprintf("the mount at %s (pid %d)", mountPoint, os.Getpid())
		err = file.Lock(mountSlot, disk.Exclusive, false)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	// A full disk must still open, and a Lookout does not rest on the ticket for long.
	_, _ = file.WriteAt(append(order.AppendUint64(nil, rand.Uint64()), holder+"\x00"...), 0)
	return file, nil
}

// Hold keeps writers out without waiting, and changes nothing that a snapshot shows.
func Hold(dir string) (release func(), err error) {
	lock, err := Lock(dir, "", 0)
	if err != nil {
		return nil, err
	}
	return func() { lock.Close() }, nil
}

func inUse(dir string, lock disk.File, mounted bool) error {
	text := make([]byte, 4200)
	n, _ := lock.ReadAt(text, ticketSize)
	holder, _, _ := bytes.Cut(text[:n], []byte{0})
	if len(holder) == 0 {
		holder = []byte("another process")
	}
	remedy := "try again when it has finished"
	if mounted {
		remedy = "write through that mount, or unmount it first"
	}
	return fmt.Errorf("%s is %w by %s; %s", dir, fault.ErrInUse, holder, remedy)
}
