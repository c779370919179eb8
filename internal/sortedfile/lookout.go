package sortedfile

import (
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/segfile"
)

// lookEvery bounds how long a reader overlooks a change that went round the lock,
// such as the whole directory being replaced.
const lookEvery = 100 * time.Millisecond

// Lookout spares a reader its system calls while a segment has no writer. It maps
// the lock file, whose ticket each writer replaces before it changes anything.
// Its methods may be called concurrently.
type Lookout struct {
	path    string
	last    atomic.Pointer[look]
	looking sync.Mutex
}

// look is what a reader found at one moment. It has a file only if the reader was
// up to date and nobody held the lock.
type look struct {
	at     time.Time
	file   *segfile.File
	ticket [ticketSize]byte
}

// NewLookout opens nothing until it is asked.
func NewLookout(dir string) *Lookout {
	l := &Lookout{path: filepath.Join(dir, lockName)}
	l.last.Store(&look{})
	return l
}

// Behind returns what compare does, but calls it only if a writer may have come
// since it last returned false.
func (l *Lookout) Behind(compare func() bool) bool {
	last := l.last.Load()
	if time.Since(last.at) < lookEvery {
		var ticket [ticketSize]byte
		return (last.file == nil || last.file.Read(ticket[:], 0) != nil || ticket != last.ticket) && compare()
	}
	if !l.looking.TryLock() {
		return compare()
	}
	defer l.looking.Unlock()
	now := l.look()
	behind := compare()
	if behind {
		now.close()
		now.file = nil
	}
	l.last.Swap(now).close()
	return behind
}

// look reads the ticket before it tests the lock, so that no writer slips between the two.
func (l *Lookout) look() *look {
	now := &look{at: time.Now()}
	file, err := disk.Open(l.path)
	if err != nil {
		return now
	}
	locked := true
	if err = segfile.ReadFull(file, now.ticket[:], 0); err == nil {
		locked, err = file.Locked(writerSlot)
	}
	if locked || err != nil {
		file.Close()
	} else {
		now.file = segfile.New(file, ticketSize)
	}
	return now
}

func (k *look) close() {
	if k.file != nil {
		k.file.Close()
	}
}

// Close frees the lock file. No call of Behind may be under way.
func (l *Lookout) Close() { l.last.Load().close() }
