package fsengine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

// replaying says how to enter the log past the index's end into the index.
type replaying struct {
	opening
	// spill lets the index flush as it fills. Without it, the replay ends with errIndexFull.
	spill bool
	// values verifies every value, not only those that were never synced.
	values bool
	// salvage, if set, collects damage and lets the replay go on past it.
	salvage  *salvage
	progress func(done, total int64)
}

var errIndexFull = errors.New("the index in memory is full")

// placed is a record that has been read, with its place in the log.
type placed struct {
	fsrecord.Record
	offset, size int64
}

func keep(s *fslog.Scanner) placed {
	p := placed{s.Record, s.Offset, s.End - s.Offset}
	p.CloneNames()
	return p
}

// replay applies whole operations. Past the synced length, the first fault ends
// the log: it is a torn tail, or a write still under way.
func (v *volume) replay(ctx context.Context, how replaying) error {
	limit, synced := cmp.Or(how.limit, math.MaxInt64), v.log.Synced()
	scanner := v.log.Scan(v.state.Covered, limit)
	var group []placed
	for count := 0; ; count++ {
		if count%1024 == 0 {
			if err := report(ctx, how.progress, scanner.End, v.log.Size()); err != nil {
				return err
			}
		}
		verify := how.values || scanner.End >= synced
		headErr := scanner.Next(verify)
		err := headErr
		if err == nil && verify {
			_, err = scanner.Stored()
		}
		if err != nil {
			if errors.Is(err, io.EOF) {
				if scanner.End >= min(synced, limit) {
					return nil
				}
				err = v.log.Damage(scanner.End, "the file is cut short")
			}
			if !errors.Is(err, fault.ErrDamaged) {
				return err
			} else if scanner.Offset >= synced {
				return nil
			} else if how.salvage == nil {
				return err
			} else if headErr == nil {
				how.salvage.badValues = append(how.salvage.badValues, err)
			} else {
				// What is left of a damaged operation is better than nothing of it.
				if err := v.applyGroup(group, nil, how.salvage); err != nil {
					return err
				}
				group = group[:0]
				if more, err := how.salvage.skip(v, scanner, min(synced, limit), err); err != nil || !more {
					return err
				}
				continue
			}
		}
		if how.until != 0 && scanner.Record.Time > how.until {
			return nil
		}
		if scanner.Record.Has(fsrecord.More) && len(group) < maxSteps {
			group = append(group, keep(scanner))
			continue
		}
		if err := v.applyGroup(group, scanner, how.salvage); err != nil {
			return err
		}
		group = group[:0]
		if err := v.spillIfFull(how); err != nil {
			return err
		}
	}
}

func (v *volume) applyGroup(group []placed, last *fslog.Scanner, found *salvage) error {
	v.guard.Lock()
	defer v.guard.Unlock()
	for i := range group {
		found.note(v, &group[i].Record)
		if err := v.apply(&group[i].Record, group[i].offset, group[i].size); err != nil {
			return err
		}
	}
	if last == nil {
		return nil
	}
	found.note(v, &last.Record)
	return v.apply(&last.Record, last.Offset, last.End-last.Offset)
}

func (v *volume) spillIfFull(how replaying) error {
	// A reader may lack both of the writer's memtables, and should not need a temporary file for that.
	rows := v.index.Rows()
	if rows < v.options.flushRows || !how.writer && how.salvage == nil && v.rebuilt == nil && rows < v.options.flushRows*9/4 {
		return nil
	} else if !how.spill {
		return errIndexFull
	}
	if err := v.index.Flush(v.state, v.guard); err != nil && !isFull(err) {
		return err
	}
	return nil
}

func report(ctx context.Context, progress func(done, total int64), done, total int64) error {
	if progress != nil {
		progress(min(done, total), total)
	}
	return ctx.Err()
}
