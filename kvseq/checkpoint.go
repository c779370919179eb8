package kvseq

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"sync"
	"time"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
)

// Sync makes every change so far survive a loss of power. It does not move the
// checkpoint.
func (f *File) Sync() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sync(false)
}

// Checkpoint syncs, and declares the present length the one to roll back to.
func (f *File) Checkpoint() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sync(true)
}

func (f *File) sync(checkpoint bool) error {
	if err := f.prepare(); err != nil {
		return err
	}
	if checkpoint {
		f.set(frame.VarSyncSize, f.end)
		f.set(frame.VarSyncTime, time.Now().Unix())
		f.set(varSyncEntries, f.entries)
		f.set(varSyncLive, f.live)
	} else if !f.unsynced {
		return nil
	}
	if f.editing() {
		f.add(varEdits, 1)
	}
	return f.commit()
}

// commit makes the entries durable, and then a superblock that vouches for them.
func (f *File) commit() error {
	if err := f.flush(); err != nil {
		return err
	}
	f.set(frame.VarFileSize, f.end)
	f.set(frame.VarEntries, f.entries)
	f.set(frame.VarLive, f.live)
	if err := container.Commit(f.file, f.header); err != nil {
		return f.fail(err)
	}
	if f.options.NoCache {
		f.file.Advise(0, 0, disk.DontNeed)
	}
	f.unsynced = f.editing()
	return nil
}

// Rollback durably drops the entries after the last checkpoint, synced or not,
// and even if they are damaged. Changes in place to earlier entries stay.
func (f *File) Rollback() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.canRollback(); err != nil {
		return err
	}
	if !f.prepared && f.editing() {
		if err := f.recount(); err != nil {
			return err
		}
	}
	f.buffer, f.end, f.cut, f.prepared = nil, f.header.Value(frame.VarSyncSize), math.MaxInt64, true
	f.entries, f.live = f.header.Value(varSyncEntries), f.header.Value(varSyncLive)
	// The superblock lets go first, so that it never vouches for more than is there.
	f.set(varEdits, (f.header.Value(varEdits)+1)|1)
	if err := f.commit(); err != nil {
		return err
	} else if err := f.dropTail(); err != nil {
		return f.fail(err)
	}
	return f.sync(false)
}

// CanRollback returns the reason why Rollback would refuse, if any.
func (f *File) CanRollback() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.canRollback()
}

func (f *File) canRollback() error {
	if checkpoint := f.header.Value(frame.VarSyncSize); f.cut < checkpoint {
		return f.codec.Damage(f.cut, fmt.Sprintf("the file is cut short of its checkpoint at %d", checkpoint))
	}
	return f.writable()
}

// SetVariable sets a superblock variable of the caller's own, which the next sync
// stores. A name is 1 to 8 ASCII letters, digits or signs.
func (f *File) SetVariable(name string, value int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if isOwnVariable(name) {
		return fmt.Errorf("%s: the variable %s is kvseq's own; choose another name: %w", f.codec.Path, name, fs.ErrInvalid)
	} else if err := f.prepare(); err != nil {
		return err
	}
	f.unsynced = true
	return f.named(f.header.Set(name, value))
}

func isOwnVariable(name string) bool {
	_, own := Layout{}.newHeader().Get(name)
	return own
}

func (f *File) set(name string, value int64) {
	frame.SetAll(f.header, []frame.Variable{{Name: name, Value: value}})
}

func (f *File) add(name string, change int64) { f.set(name, f.header.Value(name)+change) }

// editing reports whether entries may have changed in place since the last sync.
func (f *File) editing() bool { return f.header.Value(varEdits)%2 != 0 }

// recount puts the counts right after a writer died among its deletions.
func (f *File) recount() (failure error) {
	window, checkpoint := f.windowTo(min(f.end, f.cut)), Pointer(f.header.Value(frame.VarSyncSize))
	var live, liveAtCheckpoint int64
	f.codec.scan(&window, int64(First), f.end, func(entry Entry, err error) bool {
		if err == nil && !entry.Deleted {
			if live++; entry.Pointer < checkpoint {
				liveAtCheckpoint++
			}
		} else if !errors.Is(err, fault.ErrDamaged) {
			failure = err
		}
		return true
	})
	if failure == nil {
		f.live = live
		f.set(varSyncLive, liveAtCheckpoint)
	}
	return failure
}

// finish leaves a changed file durable, with no space reserved.
func (f *File) finish() error {
	if !f.prepared || f.failure != nil {
		return f.failure
	}
	if err := f.flush(); err != nil {
		return err
	}
	if f.reserved > f.end {
		_ = f.file.Truncate(f.end) // failing, it costs only space until the next writer
	}
	return f.sync(!f.options.ManualCheckpoint && f.end != f.header.Value(frame.VarSyncSize))
}

func (f *File) syncEvery(interval time.Duration) {
	stop, stopped := make(chan struct{}), make(chan struct{})
	f.stopSyncing = sync.OnceFunc(func() { close(stop); <-stopped })
	go func() {
		defer close(stopped)
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-stop:
				return
			case <-ticker.C:
				f.mu.Lock()
				if f.unsynced {
					_ = f.sync(false) // a failure stays, for the next change or Close to return
				}
				f.mu.Unlock()
			}
		}
	}()
}
