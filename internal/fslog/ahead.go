package fslog

import (
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
)

// DefaultReadAhead serves when [Config.ReadAhead] is 0.
const DefaultReadAhead = 16 << 20

// readAhead notices reads that move steadily forward through the file.
type readAhead struct {
	zone    atomic.Int64 // of the furthest read of the streak
	streak  atomic.Int64
	fetched atomic.Int64
	strays  atomic.Int64
}

const (
	zoneSize    = 256 << 10
	aheadStep   = 2 << 20
	streakReach = 16 // zones that a streak may skip, or look back
	// A streak survives this many reads elsewhere, such as of the directories above.
	maxStrays = 8
)

func (l *Log) noteRead(offset int64) {
	a := &l.ahead
	zone, last := offset/zoneSize, a.zone.Load()
	if zone <= last && zone > last-streakReach {
		if a.strays.Load() != 0 {
			a.strays.Store(0)
		}
		return
	}
	if zone < last || zone > last+streakReach {
		if a.streak.Load() == 0 || a.strays.Add(1) > maxStrays {
			a.zone.Store(zone)
			a.streak.Store(0)
			a.fetched.Store(0)
		}
		l.dropCached(last*zoneSize, zoneSize)
		return
	}
	a.zone.Store(zone)
	l.dropCached(max(last-streakReach, 0)*zoneSize, (zone-last)*zoneSize)
	streak := a.streak.Add(1)
	if streak < 3 {
		return
	}
	limit := l.config.ReadAhead
	if limit == 0 {
		limit = DefaultReadAhead
	}
	from, to := max(a.fetched.Load(), offset), min(offset+min(streak*streak*zoneSize, limit), l.Size())
	if to-from >= min(aheadStep, limit/2) {
		a.fetched.Store(to)
		go l.prefetch(from, to)
	}
}

// prefetch goes in steps, since the kernel caps what one hint reads.
func (l *Log) prefetch(from, to int64) {
	for ; from < to; from += zoneSize {
		l.file.Advise(from, zoneSize, disk.WillNeed)
	}
}

func (l *Log) dropCached(offset, length int64) {
	if l.config.NoCache {
		l.file.Advise(offset, length, disk.DontNeed)
	}
}
