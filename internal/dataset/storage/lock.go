package storage

import (
	"errors"
	"fmt"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// The bytes of the mark that lock the whole dataset.
const (
	// gateSlot is shared by writers, so that a pull can keep them all out.
	gateSlot = iota
	manifestSlot
	// pushSlot is shared by snapshots. While it is held, no index changes in place.
	pushSlot
)

// The bytes that a segment's name has, from slotOf on.
const (
	// switchSlot is shared while a reader opens the files, and exclusive while they are replaced.
	switchSlot = iota
	// writerSlot is exclusive for a change, and shared for a check.
	writerSlot
	// pinSlot belongs to a directory's inode, and is shared by those who read it.
	pinSlot
)

const arkimetLock, arkimetLockSuffix = "lock", ".lock"

func slotOf(name string) int64 { return int64(xxhash.Sum64String(name)>>5+1) << 2 }

// locks is one holder's locks. With no file there is no writer to keep in step with.
type locks struct{ file disk.File }

func (d *Dataset) openLocks(write bool) (locks, error) {
	flag := os.O_RDONLY
	if write {
		flag = os.O_RDWR
	}
	file, err := disk.OpenFile(d.at(markName), flag, 0)
	if !write && isAbsent(err) {
		return locks{}, nil
	}
	return locks{file}, err
}

// share returns a holder of one shared lock.
func (d *Dataset) share(slot int64) (locks, error) {
	held, err := d.openLocks(false)
	if err == nil {
		if err = held.set(slot, disk.Shared); err != nil {
			held.release()
		}
	}
	return held, err
}

func (l locks) set(slot int64, mode disk.LockMode) error {
	if l.file == nil {
		return nil
	}
	return l.file.Lock(slot, mode, true)
}

func (l locks) release() {
	if l.file != nil {
		_ = l.file.Close() // nothing was written through it
	}
}

// shareWithArkimet keeps its repack away while a segment is opened, if the lock's file is there.
func (s segment) shareWithArkimet() locks {
	path := s.d.at(s.dir, arkimetLock)
	if s.indexed {
		path = s.path() + arkimetLockSuffix
	}
	file, err := disk.Open(path)
	if err != nil {
		return locks{}
	}
	_ = file.Lock(0, disk.Shared, true) // arkimet can be set to go without locks too
	return locks{file}
}

// Hold keeps all writers out of the dataset at path, and fails if one is at work.
func Hold(path string) (release func(), err error) {
	held, err := (&Dataset{Path: path}).openLocks(true)
	if isAbsent(err) {
		return func() {}, nil
	} else if err != nil {
		return nil, err
	}
	if err = held.file.Lock(gateSlot, disk.Exclusive, false); errors.Is(err, disk.ErrLocked) {
		err = fmt.Errorf("%s is %w by an import or a repack; wait for that to end", path, fault.ErrInUse)
	}
	if err != nil {
		held.release()
		return nil, err
	}
	return held.release, nil
}
