package fsengine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/fsindex"
)

// tick is how often buffered changes go to the file, and readers look for them.
const tick = 100 * time.Millisecond

// Engine is an open store. All methods may be called concurrently.
type Engine struct {
	dir        string
	options    Options
	appendOnly bool
	gate       *gate
	v          *volume // nil once closed; replaced under both mu and gate

	// mu lets one goroutine at a time change the volume.
	mu         sync.Mutex
	lock       *storeLock // nil for a reader
	writing    bool       // this process has the turn
	turnBegan  int64      // the log's length at that time
	streams    int        // long writes that must keep the turn
	dirtySince time.Time
	tail       tailAge
	// syncs keeps the volume open and the turn held while a sync runs outside mu.
	syncs     sync.RWMutex
	timedSync atomic.Bool
	jobs      sync.WaitGroup
	// compacting is held by a compaction, which Close cancels and waits for.
	compacting sync.Mutex
	staging    atomic.Bool

	held    holds
	watch   watchers
	dirs    [resolvedDirs]atomic.Pointer[resolvedDir]
	life    context.Context
	stop    context.CancelFunc
	stopped chan struct{}
}

// Open opens the store in a directory.
func Open(dir string, options Options) (*Engine, error) {
	return open(context.Background(), dir, options)
}

func open(ctx context.Context, dir string, options Options) (_ *Engine, err error) {
	options.SyncInterval = cmp.Or(options.SyncInterval, defaultSyncInterval)
	e := &Engine{dir: dir, options: options, gate: newGate(), stopped: make(chan struct{})}
	if options.ReadOnly || !options.At.IsZero() {
		awaitUnmounted(dir)
		err = e.reopen(opening{until: untilOf(options.At)})
	} else if e.lock, err = lockStore(dir); err == nil {
		if err = e.takeTurn(ctx); err == nil && options.MountPoint != "" {
			if err = e.lock.announceMount(options.MountPoint); err != nil {
				e.v.close()
			}
		}
		if err != nil {
			e.lock.close()
		}
	}
	if err != nil {
		return nil, err
	}
	e.appendOnly = e.v.appendOnly
	e.life, e.stop = context.WithCancel(context.Background())
	go e.run()
	return e, nil
}

func untilOf(at time.Time) int64 {
	if at.IsZero() {
		return 0
	}
	return max(nanosOf(at), 1)
}

// nanosOf clamps a time to what Unix nanoseconds can hold from 1970 on.
func nanosOf(t time.Time) int64 { return max(int64(t.Sub(time.Unix(0, 0))), 0) }

// reopen replaces the volume with what is on disk now. The caller holds mu.
func (e *Engine) reopen(how opening) error {
	v, err := openVolume(e.dir, e.options, how)
	if err != nil {
		return err
	}
	if v.rebuilt != nil && !how.writer && e.v == nil {
		e.options.warn(fmt.Errorf("reading without the stored index (%w); to open faster, run: %s", v.rebuilt, command("reindex", e.dir)))
	}
	v.guard = e.gate
	e.replace(v)
	return nil
}

func (e *Engine) replace(v *volume) {
	e.syncs.Lock()
	defer e.syncs.Unlock()
	e.gate.Lock()
	old := e.v
	if e.v = v; v != nil && old != nil {
		v.reshapes += old.reshapes + 1
	}
	e.gate.Unlock()
	if old != nil {
		// Freeing a large deleted file takes seconds, which nobody should wait for.
		old.index.Close()
		_ = old.log.File().Lock(0, disk.Unlocked, false)
		e.jobs.Go(func() { _ = old.log.Close() })
	}
}

// takeTurn makes this process the writer, caught up with the log.
func (e *Engine) takeTurn(ctx context.Context) error {
	if err := e.lock.takeTurn(ctx); err != nil {
		return err
	}
	if err := e.reopenAsWriter(); err != nil {
		e.lock.release(writerSlot)
		return err
	}
	e.writing = true
	if e.v.index.Quiesce(e.gate) == nil {
		_ = fsindex.RemoveStrays(e.dir) // they waste room, no more
	}
	if staged, _ := e.lock.file.Locked(stageSlot); !staged && !e.staging.Load() {
		_ = disk.RemoveAll(filepath.Join(e.dir, stageName))
	}
	return nil
}

func (e *Engine) reopenAsWriter() error {
	// The data file's own lock keeps out "fct superblock --set", and a writer that
	// came after fs.lock was deleted. It is tested first, since opening may cut the file.
	if file, err := disk.Open(filepath.Join(e.dir, DataName)); err == nil {
		taken, _ := file.Locked(0)
		_ = file.Close()
		if taken {
			return fmt.Errorf("%s is %w: another process is changing %s; wait for it to end", e.dir, fault.ErrInUse, DataName)
		}
	}
	if err := e.reopen(opening{writer: true}); err != nil {
		return err
	}
	e.turnBegan = e.v.index.Flushed().Covered
	if e.v.rebuilt != nil {
		e.turnBegan = 0
	}
	if err := e.v.log.File().Lock(0, disk.Exclusive, false); err != nil {
		return e.v.log.Fail(err)
	}
	return nil
}

// giveWay ends this process's turn with everything durable.
func (e *Engine) giveWay() error {
	err := e.v.sync()
	e.syncs.Lock()
	defer e.syncs.Unlock()
	e.options.warn(e.v.index.Quiesce(e.gate))
	_ = e.v.log.File().Lock(0, disk.Unlocked, false)
	e.writing, e.dirtySince = false, time.Time{}
	e.lock.release(writerSlot)
	return err
}

// view runs a read of the volume.
func (e *Engine) view(read func(*volume) error) (err error) {
	defer e.gate.leave(e.gate.enter())
	defer disk.CatchFault(debug.SetPanicOnFault(true), e.dir, &err)
	if e.v == nil {
		return fs.ErrClosed
	}
	return read(e.v)
}

// change runs an operation, which has begun when write is called.
func (e *Engine) change(write func(*volume) error) (err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer disk.CatchFault(debug.SetPanicOnFault(true), e.dir, &err)
	if err := e.readyToWrite(); err != nil {
		return err
	}
	e.v.begin(e.options.now())
	return write(e.v)
}

func (e *Engine) readyToWrite() error {
	switch {
	case e.v == nil:
		return fs.ErrClosed
	case e.lock == nil:
		return syscall.EROFS
	case e.v.log.Failure() != nil:
		return fmt.Errorf("%s: %w since a write failed (%s); mend the disk and open the store again", e.dir, syscall.EROFS, e.v.log.Failure().Error())
	case !e.writing:
		return e.takeTurn(e.life)
	}
	return nil
}

// Sync makes every change so far survive a loss of power.
func (e *Engine) Sync() error {
	e.mu.Lock()
	v := e.v
	if v == nil || !e.writing {
		defer e.mu.Unlock()
		if v == nil {
			return fs.ErrClosed
		}
		return e.lost(v.log.Failure())
	}
	err := v.flush()
	end, records := v.state.Covered, v.state.Records
	e.dirtySince = time.Time{}
	e.syncs.RLock()
	defer e.syncs.RUnlock()
	e.mu.Unlock()
	if err == nil {
		err = v.log.Sync(end, records)
	}
	return e.lost(err)
}

func (e *Engine) lost(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: changes since the last sync may be lost, and the store is now read-only: %w", e.dir, err)
}

// run keeps the promises that depend on time.
func (e *Engine) run() {
	defer close(e.stopped)
	if !e.options.At.IsZero() {
		return
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var lastWarning string
	for {
		select {
		case <-e.life.Done():
			return
		case <-ticker.C:
		}
		err := errors.Join(e.tendWriter(), e.Refresh())
		if warning := fmt.Sprint(err); warning != lastWarning {
			lastWarning = warning
			e.options.warn(err)
		}
	}
}

func (e *Engine) tendWriter() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.writing {
		return nil
	}
	if e.options.MountPoint == "" && e.streams == 0 && e.lock.wanted() {
		return e.lost(e.giveWay())
	}
	v := e.v
	v.seal()
	v.log.Send(e.gate)
	v.index.Collect(e.gate)
	if v.state.Covered > v.log.Synced() && e.dirtySince.IsZero() {
		e.dirtySince = time.Now().Add(-tick)
	}
	// Half the interval is left for the sync itself.
	if !e.dirtySince.IsZero() && time.Since(e.dirtySince) >= e.options.SyncInterval/2 && e.timedSync.CompareAndSwap(false, true) {
		e.jobs.Go(func() {
			defer e.timedSync.Store(false)
			_ = e.Sync() // a failure stays in the log, and the next tick reports it
		})
	}
	e.shortenTail()
	return e.lost(v.log.Failure())
}

// Close makes all changes durable and frees the store.
func (e *Engine) Close() error {
	e.stop()
	<-e.stopped
	e.compacting.Lock()
	defer e.compacting.Unlock()
	defer e.jobs.Wait()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.v == nil {
		return fs.ErrClosed
	}
	err := e.v.log.Failure()
	if e.writing {
		err = e.settle()
	}
	e.replace(nil)
	if e.lock != nil {
		e.lock.close()
	}
	return e.lost(err)
}

func (e *Engine) settle() error {
	v := e.v
	err := v.flush()
	// Readers have all they need now, and writers may queue.
	e.lock.release(mountSlot)
	if e.options.MountPoint != "" {
		_ = e.lock.file.Truncate(0)
	}
	if err != nil || v.state.Covered == e.turnBegan {
		return errors.Join(err, v.sync())
	}
	// The index is written while the log syncs. It can be rebuilt, so it cannot fail the close.
	synced := make(chan error, 1)
	go func(state fsindex.State) { synced <- v.log.Sync(state.Covered, state.Records) }(v.state)
	if err := v.index.Finish(v.state, e.gate); err == nil {
		v.index.Tidy(e.turnBegan, e.gate)
	} else if !isFull(err) {
		e.options.warn(err)
	}
	if err := <-synced; err != nil {
		return err
	}
	e.options.warn(v.log.Release(true, e.gate))
	return v.log.Seal()
}
