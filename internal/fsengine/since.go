package fsengine

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/tree"
)

func (e *Engine) expectStamps() error {
	if e.appendOnly {
		return nil
	}
	return fmt.Errorf("%s is a hashed store, whose files have no stamps; only the append type has them: filesys create --type append", e.dir)
}

// scanStamps visits the files stamped after one time, up to another.
func (v *volume) scanStamps(after, upTo int64, visit func(stamp int64, id uint64) (more bool, err error)) (failure error) {
	err := v.scan(fsindex.Stamps, fsindex.Key{A: uint64(after) + 1}, fsindex.Key{A: uint64(upTo)}, func(c *fsindex.Cursor) (more bool) {
		more, failure = visit(int64(c.A), typed(c.X).number())
		return more && failure == nil
	})
	if failure != nil {
		return failure
	}
	return err
}

// Since calls yield for each file stamped after the time, in stamp order. With
// follow it goes on as files arrive, until ctx ends.
func (e *Engine) Since(ctx context.Context, after time.Time, follow bool, yield func(path string, attr tree.Attr) error) error {
	if err := e.expectStamps(); err != nil {
		return err
	}
	const batchSize = 256
	type stampedFile struct {
		path string
		attr tree.Attr
	}
	var batch []stampedFile
	// Without a bound, a fast writer would keep a plain listing going for ever.
	for cursor, upTo := nanosOf(after), int64(math.MaxInt64); ctx.Err() == nil; batch = batch[:0] {
		readErr := e.view(func(v *volume) error {
			if !follow {
				upTo = min(upTo, v.state.LastTime)
			}
			var paths pathFinder
			return v.scanStamps(cursor, upTo, func(stamp int64, id uint64) (bool, error) {
				path, err := paths.path(v, id)
				if err != nil {
					return false, err
				}
				inode, err := v.inode(id)
				if err != nil {
					return false, fmt.Errorf("%s: %w", path, err)
				}
				batch, cursor = append(batch, stampedFile{path, attrOf(&inode)}), stamp
				return len(batch) < batchSize, nil
			})
		})
		for i := range batch {
			if err := yield(batch[i].path, batch[i].attr); err != nil {
				return err
			}
		}
		if readErr != nil || len(batch) < batchSize && !follow {
			return readErr
		} else if len(batch) < batchSize {
			select {
			case <-ctx.Done():
			case <-time.After(tick / 2):
			}
		}
	}
	return ctx.Err()
}
