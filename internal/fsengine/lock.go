package fsengine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// The bytes of fs.lock.
const (
	writerSlot = iota
	// queueSlot is held by the process whose turn is next. The writer gives way when it sees that.
	queueSlot
	// mountSlot is held by a writer that will not give way. The file then names it.
	mountSlot
	// stageSlot is held by the job that is using the stage.
	stageSlot
)

const (
	lockPoll = 2 * time.Millisecond
	// These bound the wait for a daemon whose mount is gone, since one that was
	// detached while in use may go on for long.
	readerPatience = 3 * time.Second
	writerPatience = 30 * time.Second
)

// storeLock is an open fs.lock.
type storeLock struct {
	dir  string
	file disk.File
}

func openLock(dir string) (*storeLock, error) {
	path := filepath.Join(dir, lockName)
	file, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot write to the store: %w", err)
	}
	disk.KeepOwner(path)
	return &storeLock{dir, file}, nil
}

// lockStore opens the lock of a store that exists.
func lockStore(dir string) (*storeLock, error) {
	if _, err := disk.Stat(filepath.Join(dir, DataName)); errors.Is(err, os.ErrNotExist) {
		return nil, missingData(dir)
	}
	return openLock(dir)
}

func (l *storeLock) close() { _ = l.file.Close() }

func (l *storeLock) release(slot int64) { _ = l.file.Lock(slot, disk.Unlocked, false) }

// takeTurn waits to become the writer, but not for a mount.
func (l *storeLock) takeTurn(ctx context.Context) error {
	defer l.release(queueSlot)
	for _, slot := range []int64{queueSlot, writerSlot} {
		for since := time.Now(); ; time.Sleep(lockPoll) {
			if err := l.file.Lock(slot, disk.Exclusive, false); err == nil {
				break
			} else if !errors.Is(err, disk.ErrLocked) {
				return err
			} else if err := ctx.Err(); err != nil {
				return err
			}
			if mount, held := l.mount(); !held {
				since = time.Now()
			} else if mount.serving() || time.Since(since) > writerPatience {
				return fmt.Errorf("%s is %w: it is mounted on %s by process %d; work through the mount, or first run: seqfs unmount %s",
					l.dir, fault.ErrInUse, mount.point, mount.pid, mount.point)
			}
		}
	}
	return nil
}

func (l *storeLock) wanted() bool {
	queued, _ := l.file.Locked(queueSlot)
	return queued
}

func (l *storeLock) takeStage() error {
	err := l.file.Lock(stageSlot, disk.Exclusive, false)
	if errors.Is(err, disk.ErrLocked) {
		return fmt.Errorf("%s is %w: another process is creating, compacting or mending it; wait for that to end", l.dir, fault.ErrInUse)
	}
	return err
}

type mountHolder struct {
	pid   int
	point string
}

func (l *storeLock) announceMount(point string) error {
	if absolute, err := filepath.Abs(point); err == nil {
		point = absolute
	}
	if resolved, err := filepath.EvalSymlinks(point); err == nil {
		point = resolved
	}
	// The note only improves a message, and a full disk must not stop the mount.
	_ = l.file.Truncate(0)
	_, _ = l.file.WriteAt(fmt.Appendf(nil, "%d %s", os.Getpid(), point), 0)
	return l.file.Lock(mountSlot, disk.Exclusive, false)
}

func (l *storeLock) mount() (mount mountHolder, held bool) {
	if held, _ = l.file.Locked(mountSlot); !held {
		return mount, false
	}
	note := make([]byte, 8192)
	n, _ := l.file.ReadAt(note, 0)
	pid, point, _ := strings.Cut(string(note[:n]), " ")
	mount.pid, _ = strconv.Atoi(pid)
	mount.point = point
	return mount, true
}

var mountinfoEscapes = strings.NewReplacer(`\`, `\134`, " ", `\040`, "\t", `\011`, "\n", `\012`)

// serving is false while the daemon runs without its mount: just before it, or just after an unmount.
func (m mountHolder) serving() bool {
	mounts, err := os.ReadFile(fmt.Sprintf("/proc/%d/mountinfo", m.pid))
	if err != nil {
		// A daemon that is dying has lost its mounts but not yet its locks.
		_, err := os.Stat(fmt.Sprintf("/proc/%d/stat", m.pid))
		return err != nil
	}
	return m.pid == os.Getpid() || strings.Contains(string(mounts), " "+mountinfoEscapes.Replace(m.point)+" ")
}

// awaitUnmounted lets a reader that comes right after an unmount see all that was written.
func awaitUnmounted(dir string) {
	file, err := disk.Open(filepath.Join(dir, lockName))
	if err != nil {
		return
	}
	lock := storeLock{dir, file}
	defer lock.close()
	for since := time.Now(); time.Since(since) < readerPatience; time.Sleep(lockPoll) {
		if mount, held := lock.mount(); !held || mount.serving() {
			return
		}
	}
}

// Hold keeps writers out of a store without opening it. It fails if one is at work.
func Hold(dir string) (release func(), err error) {
	lock, err := openLock(dir)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*tick)
	defer cancel()
	if err = lock.takeTurn(ctx); errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%s is %w: another process is writing to it; wait for that to end", dir, fault.ErrInUse)
	}
	if err == nil {
		err = lock.takeStage()
	}
	if err != nil {
		lock.close()
		return nil, err
	}
	return lock.close, nil
}
