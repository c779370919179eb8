package fsengine

import (
	"math"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/tree"
)

// maxOutline is the most names that an outline keeps in memory.
const maxOutline = 100_000

// sinceTree shows the files stamped after a time, and the directories that lead to them.
type sinceTree struct {
	readable
	engine *Engine
	after  int64

	mu sync.Mutex
	// outline has the serials of each directory's names in the view. It is nil if
	// there are too many, and listings then filter the whole directory.
	outline   map[uint64][]uint64
	outlineOf int64 // the time of the last record that it reflects
	keepUntil time.Time
}

// SinceTree is the tree cut down to the files stamped after a time. Closing it does nothing.
func (e *Engine) SinceTree(after time.Time) (tree.Tree, error) {
	if err := e.expectStamps(); err != nil {
		return nil, err
	}
	return &sinceTree{readable: e, engine: e, after: nanosOf(after)}, nil
}

func (t *sinceTree) Close() error { return nil }

func (t *sinceTree) currentOutline() (map[uint64][]uint64, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	err := t.engine.view(func(v *volume) (err error) {
		began := time.Now()
		if v.state.LastTime == t.outlineOf || began.Before(t.keepUntil) {
			return nil
		}
		if t.outline, err = v.outline(t.after); err != nil {
			return err
		}
		// Beside a busy writer, a costly outline must not be made again for every call.
		t.outlineOf, t.keepUntil = v.state.LastTime, time.Now().Add(min(3*time.Since(began), 5*tick))
		return nil
	})
	return t.outline, err
}

func (v *volume) outline(after int64) (map[uint64][]uint64, error) {
	outline, names := map[uint64][]uint64{rootID: nil}, 0
	err := v.scanStamps(after, math.MaxInt64, func(_ int64, id uint64) (bool, error) {
		for queue := []uint64{id}; len(queue) > 0; queue = queue[1:] {
			if err := v.scanOf(fsindex.Links, queue[0], 0, func(c *fsindex.Cursor) bool {
				if _, known := outline[c.X]; !known {
					queue = append(queue, c.X)
				}
				outline[c.X], names = append(outline[c.X], c.B), names+1
				return names <= maxOutline
			}); err != nil {
				return false, err
			}
		}
		return names <= maxOutline, nil
	})
	if err != nil || names > maxOutline {
		return nil, err
	}
	for _, serials := range outline {
		slices.Sort(serials)
	}
	return outline, nil
}

func (t *sinceTree) shows(attr *tree.Attr) (shown bool, err error) {
	if !attr.Mode.IsDir() {
		return attr.Stamp.UnixNano() > t.after, nil
	}
	outline, err := t.currentOutline()
	if err != nil || outline != nil {
		_, shown = outline[uint64(attr.ID)]
		return shown, err
	}
	err = t.List(attr.ID, 0, func(tree.Entry) bool {
		shown = true
		return false
	})
	return shown, err
}

func (t *sinceTree) Lookup(dir tree.ID, name string) (tree.Attr, error) {
	attr, err := t.engine.Lookup(dir, name)
	if err != nil {
		return attr, err
	}
	if shown, err := t.shows(&attr); err != nil {
		return tree.Attr{}, err
	} else if !shown {
		return tree.Attr{}, syscall.ENOENT
	}
	return attr, nil
}

func (t *sinceTree) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	outline, err := t.currentOutline()
	if err != nil {
		return err
	}
	filter := func(entry tree.Entry) bool {
		shown := entry.Err != nil
		if !shown {
			shown, err = t.shows(&entry.Attr)
		}
		return err == nil && (!shown || yield(entry))
	}
	if outline == nil {
		if listErr := t.engine.List(dir, cursor, filter); listErr != nil {
			return listErr
		}
		return err
	}
	serials := outline[uint64(dir)]
	from, _ := slices.BinarySearch(serials, cursor+1)
	for _, serial := range serials[from:] {
		var entry tree.Entry
		if err := t.engine.view(func(v *volume) error {
			row, name, err := v.index.GetEntry(fsindex.Key{A: uint64(dir), B: serial})
			if row.X != 0 {
				entry = v.listed(serial, typed(row.X), name)
			}
			return err
		}); err != nil {
			return err
		}
		if entry.Cursor != 0 && !filter(entry) {
			break
		}
	}
	return err
}
