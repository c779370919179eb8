package fsengine

import (
	"errors"
	"io/fs"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/tree"
)

const (
	// Past either bound, watchers are told that everything has changed.
	maxChanges      = 8192
	maxWatchedBytes = 64 << 20
)

// Refresh takes in what other processes have written. It also happens by itself, ten times a second.
func (e *Engine) Refresh() (err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.v == nil {
		return fs.ErrClosed
	} else if e.writing || !e.options.At.IsZero() || e.v.log.Failure() != nil {
		return nil
	}
	defer disk.CatchFault(debug.SetPanicOnFault(true), e.dir, &err)
	before, beforeID := e.v.state, e.v.log.ID
	err = e.followLog()
	if after := e.v.state; after.LastTime != before.LastTime || after.Files != before.Files {
		if e.v.log.ID != beforeID {
			e.watch.post([]tree.Change{{}})
		} else if e.watch.any() {
			e.watch.post(e.v.changesSince(before.Covered))
		}
	}
	return err
}

func (e *Engine) followLog() error {
	v := e.v
	data, err := disk.Stat(filepath.Join(e.dir, DataName))
	if err != nil {
		return err
	}
	if manifest, _ := disk.Stat(filepath.Join(e.dir, fsindex.ManifestName)); data.Identity != v.log.Identity || manifest != v.manifest {
		return e.reopen(opening{})
	} else if data.Size <= v.state.Covered {
		return nil
	}
	if err := v.log.Reload(e.gate); err != nil {
		return err
	}
	// A volume that was the writer's must not flush its index any more, so none does here.
	if err = v.replay(e.life, replaying{}); errors.Is(err, errIndexFull) {
		return e.reopen(opening{})
	}
	return err
}

func (v *volume) changesSince(offset int64) (changes []tree.Change) {
	everything := []tree.Change{{}}
	if v.state.Covered-offset > maxWatchedBytes {
		return everything
	}
	seen := map[tree.Change]bool{}
	add := func(change tree.Change) {
		if !seen[change] {
			seen[change], changes = true, append(changes, change)
		}
	}
	for scanner := v.log.Scan(offset, v.state.Covered); scanner.End < v.state.Covered; {
		if scanner.Next(false) != nil || len(changes) > maxChanges {
			return everything
		}
		r := &scanner.Record
		if !r.Has(fsrecord.Create) {
			add(tree.Change{ID: tree.ID(r.ID)})
		}
		for _, name := range []fsrecord.Name{r.Unlink, r.Link} {
			if name.Dir != 0 {
				add(tree.Change{Dir: tree.ID(name.Dir), Name: string(name.Name)})
				add(tree.Change{ID: tree.ID(name.Dir)})
			}
		}
	}
	return changes
}

// watchers hands changes to each watcher's own goroutine, so that a slow one holds up nothing.
type watchers struct {
	mu  sync.Mutex
	all map[*watcher]bool
}

type watcher struct {
	queue []tree.Change
	wake  chan struct{}
}

func (w *watchers) any() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.all) > 0
}

func (w *watchers) post(changes []tree.Change) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for one := range w.all {
		if one.queue = append(one.queue, changes...); len(one.queue) > 2*maxChanges || slices.Contains(changes, tree.Change{}) {
			one.queue = []tree.Change{{}}
		}
		select {
		case one.wake <- struct{}{}:
		default:
		}
	}
}

// Watch implements [tree.Watcher].
func (e *Engine) Watch(report func(tree.Change)) (stop func()) {
	w, one := &e.watch, &watcher{wake: make(chan struct{}, 1)}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.all == nil {
		w.all = map[*watcher]bool{}
	}
	w.all[one] = true
	go func() {
		for range one.wake {
			w.mu.Lock()
			queue := one.queue
			one.queue = nil
			w.mu.Unlock()
			for _, change := range queue {
				report(change)
			}
		}
	}()
	return sync.OnceFunc(func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.all, one)
		one.queue = nil
		close(one.wake)
	})
}
