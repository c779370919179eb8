package fusedev

import (
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// spinLimit is about twice what waking a client and being woken by it costs.
	spinLimit = 100 * time.Microsecond
	// A spin in vain delays a client that shares the processor. Each one doubles the
	// requests that get none, up to 1<<maxSpinDebt.
	maxSpinDebt = 8
)

// spinner waits for a request without sleeping, for as long as that tends to pay.
type spinner struct {
	debt, skips atomic.Int32
}

func (s *spinner) await(fd int) {
	if processors == 1 {
		return
	}
	if s.skips.Load() > 0 {
		s.skips.Add(-1)
		return
	}
	if peek(fd) != 0 {
		return
	}
	for start := time.Now(); time.Since(start) < spinLimit; {
		if peek(fd) != 0 {
			s.debt.Store(0)
			return
		}
	}
	debt := s.debt.Load()
	s.skips.Store(1<<debt - 1)
	s.debt.Store(min(debt+1, maxSpinDebt))
}

// peek returns the poll events that are ready now.
func peek(fd int) int16 {
	poll := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	var noWait unix.Timespec
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&poll)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
	return poll.Revents
}
