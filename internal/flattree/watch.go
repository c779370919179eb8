package flattree

import (
	"errors"
	"sync"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/tree"
)

const (
	pollInterval = 200 * time.Millisecond
	// maxChanges is how many names are reported one by one.
	maxChanges = 1000
)

// Watch implements [tree.Watcher]. A tree that nobody watches stays as it was opened.
func (t *Tree) Watch(report func(tree.Change)) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		ticker := time.NewTicker(pollInterval)
		defer ticker.Stop()
		for warned := false; ; {
			select {
			case <-stopping:
				return
			case <-ticker.C:
			}
			changes, err := t.catchUp()
			if err != nil && !warned {
				t.warn(err)
			}
			warned = err != nil
			for _, change := range changes {
				report(change)
			}
		}
	}()
	return sync.OnceFunc(func() { close(stopping); <-stopped })
}

// catchUp brings the names up to date with the file.
func (t *Tree) catchUp() (changes []tree.Change, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, err := t.source.refresh()
	old := t.names
	if err != nil || old != nil && now.end == old.end && now.edits == old.edits {
		return nil, err
	}
	if file, err := disk.Stat(t.path); err == nil {
		t.file = file
	} else if old == nil {
		return nil, err
	}
	everything := []tree.Change{{}}
	if old != nil && now.end > old.end && now.edits == old.edits {
		changes = []tree.Change{{ID: tree.Root}}
		damageAt := old.damageAt
		err := old.extend(now.end, func(name string) {
			if len(changes) <= maxChanges {
				changes = append(changes, tree.Change{Dir: tree.Root, Name: name})
			}
		})
		if len(changes) > maxChanges || damageAt != old.damageAt {
			changes = everything
		}
		if !errors.Is(err, errCrowded) {
			return changes, err
		}
		now.count = max(now.count, 2*old.table.Len())
	}
	fresh, err := indexNames(t.source, now, min(now.count, t.file.Size/frame.SumSize))
	if err != nil {
		return everything, err
	}
	if old == nil || old.edits != now.edits {
		t.since = t.file.ModTime
	}
	if t.names = fresh; fresh.damage != nil {
		t.warn(fresh.damage)
	}
	if old != nil {
		err = old.table.Close()
	}
	return everything, err
}
