package fsengine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"runtime/debug"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/superblock"
)

const (
	// Writers wait for the last round, which starts once so little is left to copy.
	lastRoundBytes = 4 << 20
	maxRounds      = 16
)

func isDamage(err error) bool { return errors.Is(err, fault.ErrDamaged) }

// Compact compacts the store in a directory.
func Compact(ctx context.Context, dir string, job maint.Options) (maint.Report, error) {
	return compactStore(ctx, dir, Options{}, job)
}

func compactStore(ctx context.Context, dir string, options Options, job maint.Options) (maint.Report, error) {
	options.ReadOnly = job.To != "" || job.DryRun
	e, err := open(ctx, dir, options)
	if err != nil {
		return maint.Report{}, err
	}
	outcome, err := e.Compact(ctx, job)
	return outcome, errors.Join(err, e.Close())
}

// compaction is a copy of the store as it was at one time, followed by the log since then.
type compaction struct {
	copier
	engine *Engine
	job    maint.Options
	dir    string // of the store that gets the result
	copied int64  // how far the old log has been carried over
}

// Compact rewrites the store without its dead bytes, while reads and writes go on.
func (e *Engine) Compact(ctx context.Context, job maint.Options) (outcome maint.Report, err error) {
	if !e.compacting.TryLock() {
		return outcome, fmt.Errorf("%s is %w: a compaction is running; wait for it to end", e.dir, fault.ErrInUse)
	}
	defer e.compacting.Unlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.life, cancel)()
	inPlace := job.To == "" && !job.DryRun
	if inPlace {
		// With the stage taken, no other process replaces the data file under this job.
		if err := e.change(func(*volume) error { return e.lock.takeStage() }); err != nil {
			return outcome, err
		}
		e.staging.Store(true)
		defer e.staging.Store(false)
		defer e.lock.release(stageSlot)
	}
	c := &compaction{engine: e, job: job, dir: e.dir}
	fixed, err := c.openSource()
	if err != nil {
		return outcome, err
	}
	defer c.from.close()
	defer disk.CatchFault(debug.SetPanicOnFault(true), e.dir, &err)
	c.ctx, c.progress, c.copied, c.verified = ctx, job.Progress, c.from.state.Covered, superblock.Size
	c.total = c.from.liveBytes() + c.from.log.Size() - c.copied
	outcome = maint.Report{Files: c.from.state.Files, BytesBefore: c.from.log.Size(), BytesAfter: c.total}
	if err := c.checkRoom(fixed); err != nil || job.DryRun {
		return outcome, err
	}
	if !inPlace {
		c.dir = job.To
		lock, err := claimStore(c.dir)
		if err != nil {
			return outcome, err
		}
		defer lock.close()
	}
	if err := c.run(fixed); err != nil {
		dropStage(c.dir)
		return outcome, c.explain(err)
	}
	outcome.Files, outcome.BytesAfter = c.to.state.Files, c.to.state.Covered
	return outcome, report(context.Background(), job.Progress, c.total, c.total)
}

// openSource opens the store as it was where its history will start, and returns the result's traits.
func (c *compaction) openSource() (fixed traits, err error) {
	compress, err := ParseCodec(c.job.Compress)
	if err != nil {
		return fixed, err
	} else if c.job.Keep < 0 {
		return fixed, fmt.Errorf("cannot keep %s of history; give an age such as 2d", c.job.Keep)
	}
	horizon, until := nanosOf(c.engine.options.now().Add(-c.job.Keep)), untilOf(c.engine.options.At)
	if c.job.Keep > 0 {
		horizon = max(horizon, c.engine.HistoryStart().UnixNano())
		until = horizon
	}
	if c.from, err = c.engine.freeze(until); err != nil {
		return fixed, err
	}
	fixed = c.from.traits
	fixed.horizon, fixed.nextID = max(horizon, c.from.state.LastTime, c.from.horizon), c.from.state.NextID
	if c.job.Compress != "" {
		fixed.compress = compress
	}
	return fixed, nil
}

func (c *compaction) checkRoom(fixed traits) error {
	s := &c.from.state
	if c.from.compress && !fixed.compress {
		c.total += s.Held
	}
	// The index is there twice while it is merged.
	need := c.total + 2*(s.Names*40+s.NameBytes/max(s.NamesMade, 1)*s.Names/2) + stageSlack
	where := c.dir
	if c.job.To != "" {
		for where = filepath.Clean(c.job.To); where != filepath.Dir(where); where = filepath.Dir(where) {
			if _, err := disk.Stat(where); err == nil {
				break
			}
		}
	}
	space, err := disk.SpaceAt(where)
	if err == nil && space.Free < need && c.job.To == "" && !c.job.DryRun {
		// On a full disk, the room that was kept for deletions may be just enough.
		err = c.engine.change(func(v *volume) error {
			if v.seal(); space.Free+v.log.Spare() < need {
				return nil
			} else if err := v.log.Release(false, v.guard); err != nil {
				return err
			}
			space, err = disk.SpaceAt(where)
			return err
		})
	}
	if err != nil || space.Free >= need {
		return err
	}
	return fmt.Errorf("%s: compaction needs about %s free, and %s has %s (%w); nothing was changed; free some room, or write to another disk with: %s --to NEW",
		c.engine.dir, humanize.IBytes(uint64(need)), where, humanize.IBytes(uint64(space.Free)), syscall.ENOSPC, command("compact", c.engine.dir))
}

func (c *compaction) explain(err error) error {
	if isFull(err) {
		return fmt.Errorf("%w; the store is as it was; free some room, or write to another disk with: %s --to NEW", err, command("compact", c.engine.dir))
	} else if isDamage(err) {
		return fmt.Errorf("compaction stopped, and the store is as it was: %w", err)
	}
	return err
}

func (c *compaction) run(fixed traits) (err error) {
	variables, _ := c.from.log.Header()
	if c.to, err = stageVolume(c.dir, variables, fixed, c.engine.options); err != nil {
		return err
	}
	defer c.to.close()
	var root record
	if err := c.from.newest(rootID, &root); err != nil {
		return err
	}
	if err := c.copyDirectory(&root, nil); err != nil {
		return err
	}
	if err := c.sameTotals(&c.from.state); err != nil {
		return err
	}
	if _, err := c.round(); err != nil {
		return err
	}
	if err := c.to.finish(); err != nil {
		return err
	} else if c.job.To != "" {
		return publishStage(c.dir, true)
	}
	for range maxRounds {
		if moved, err := c.round(); err != nil {
			return err
		} else if moved < lastRoundBytes {
			break
		}
	}
	if err := c.to.index.Quiesce(c.to.guard); err != nil {
		return err
	}
	return c.engine.change(c.takeOver)
}

// round carries over what has been written meanwhile, and reads back all that is new while it syncs.
func (c *compaction) round() (moved int64, err error) {
	if err := c.from.log.Reload(c.from.guard); err != nil {
		return 0, err
	}
	before := c.copied
	if err := errors.Join(c.copyLog(), c.to.flush()); err != nil {
		return 0, err
	}
	synced := make(chan error, 1)
	go func(state fsindex.State) { synced <- c.to.log.Sync(state.Covered, state.Records) }(c.to.state)
	err = c.verify()
	return c.copied - before, errors.Join(err, <-synced)
}

// copyLog appends the old log's whole operations as they are.
func (c *compaction) copyLog() error {
	var group []step
	for scanner := c.from.log.Scan(c.copied, c.from.log.Size()); ; {
		var value []byte
		err := scanner.Next(true)
		if err == nil {
			value, err = scanner.Stored()
		}
		if errors.Is(err, io.EOF) || isDamage(err) && scanner.Offset >= c.from.log.Synced() {
			return nil // the last round checks that nothing is missing
		} else if err != nil {
			return err
		}
		more := scanner.Record.Has(fsrecord.More)
		if more {
			value = bytes.Clone(value)
		}
		if group = append(group, step{Record: keep(scanner).Record, value: value}); more {
			continue
		}
		if err := c.copyOperation(group); err != nil {
			return err
		}
		group, c.copied = group[:0], scanner.End
	}
}

func (c *compaction) copyOperation(group []step) error {
	created := uint64(0)
	for i := range group {
		if s := &group[i]; s.Has(fsrecord.Create) {
			created = s.ID
		} else if s.ID != created {
			if err := c.copyUnnamed(s.ID); err != nil {
				return err
			}
		}
	}
	c.to.op.steps = append(c.to.op.steps[:0], group...)
	if err := c.to.commitAsIs(false); err != nil {
		return err
	}
	return report(c.ctx, c.progress, c.to.state.Covered, c.total)
}

func (c *compaction) sameTotals(want *fsindex.State) error {
	if got := &c.to.state; got.Files != want.Files || got.Directories != want.Directories ||
		got.Names != want.Names || got.Size != want.Size || got.Held != want.Held {
		return fmt.Errorf("%s is %w: it counts %d files, and %d can be reached; run: %s",
			c.engine.dir, fault.ErrDamaged, want.Files, got.Files, command("repair", c.engine.dir))
	}
	return nil
}

// takeOver is the last round and the switch. No writer runs meanwhile; readers do.
func (c *compaction) takeOver(old *volume) error {
	e := c.engine
	// Synced first, so that a crash that undoes the switch undoes nothing else.
	if err := old.sync(); err != nil {
		return e.lost(err)
	}
	for _, id := range e.held.all() {
		if err := c.copyUnnamed(id); err != nil && !errors.Is(err, syscall.ESTALE) {
			return err
		}
	}
	if _, err := c.round(); err != nil {
		return err
	} else if c.copied != old.state.Covered {
		return old.log.Damage(c.copied, "the newest records cannot be read back")
	}
	if err := errors.Join(c.sameTotals(&old.state), c.to.index.Quiesce(c.to.guard), c.to.log.Seal()); err != nil {
		return err
	}
	old.index.Abandon(old.guard)
	err := publishStage(c.dir, true)
	if now, statErr := disk.Stat(filepath.Join(c.dir, DataName)); err != nil && (statErr != nil || now.Identity != old.log.Identity) {
		// Which file a crash would leave is unknown, so neither may take more writes.
		return old.log.Fail(err)
	}
	_ = old.log.File().Lock(0, disk.Unlocked, false)
	if reopenErr := e.reopenAsWriter(); reopenErr != nil {
		return old.log.Fail(reopenErr)
	}
	return err
}
