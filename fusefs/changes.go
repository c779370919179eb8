package fusefs

import (
	"sync"
	"time"

	"github.com/seqfs/seqfs/tree"
)

const (
	// repeatDelay is when a change is announced again. The kernel ignores news of a
	// file that it is only just being told about, in a reply made before the change.
	repeatDelay = 200 * time.Millisecond
	// maxPending is from how many changes at once it is cheaper to drop everything.
	maxPending = 64 << 10
)

// changes carries the reports of a [tree.Watcher] to the kernel's cache. It does so
// from a goroutine of its own, since a notification may wait for a request that
// waits for the tree.
type changes struct {
	dropsAllNames bool
	arrived       chan struct{}

	mutex   sync.Mutex
	pending batch
	// tracked holds the files that the kernel may cache until it is told otherwise.
	tracked idSet
}

// batch is a set of changes. With the zero Change in it, it holds no other.
type batch map[tree.Change]struct{}

func (b batch) everything() bool {
	_, ok := b[tree.Change{}]
	return ok
}

func (b batch) add(change tree.Change) {
	if b.everything() {
		return
	}
	if change == (tree.Change{}) || len(b) >= maxPending {
		clear(b)
		change = tree.Change{}
	}
	b[change] = struct{}{}
}

func (c *changes) report(change tree.Change) {
	c.mutex.Lock()
	c.pending.add(change)
	c.mutex.Unlock()
	select {
	case c.arrived <- struct{}{}:
	default:
	}
}

// track reports false if there is no room to remember the file.
func (c *changes) track(id tree.ID) bool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.tracked.add(id)
}

func (c *changes) takePending() (taken batch) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	taken, c.pending = c.pending, batch{}
	return taken
}

func (c *changes) takeTracked() (taken idSet) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	taken, c.tracked = c.tracked, idSet{}
	return taken
}

// watch must be called before serving starts.
func (f *fileSystem) watch() (stop func()) {
	watcher, ok := f.tree.(tree.Watcher)
	if !ok {
		return func() {}
	}
	f.changes = &changes{dropsAllNames: f.conn.DropAllNames(), arrived: make(chan struct{}, 1), pending: batch{}, tracked: idSet{}}
	go f.announce()
	return watcher.Watch(f.changes.report)
}

// announce runs until the mount ends.
func (f *fileSystem) announce() {
	var repeat <-chan time.Time
	// A change is repeated on the second tick after it, so never sooner than a whole delay.
	recent, ripe := batch{}, batch{}
	var doubtful idSet
	for {
		select {
		case <-f.conn.Ended():
			return
		case <-f.changes.arrived:
			arrived := f.changes.takePending()
			doubtful = f.drop(arrived, doubtful)
			for change := range arrived {
				recent.add(change)
			}
		case <-repeat:
			doubtful = f.drop(ripe, doubtful)
			recent, ripe, repeat = batch{}, recent, nil
		}
		if repeat == nil && len(recent)+len(ripe) > 0 {
			repeat = time.After(repeatDelay)
		}
	}
}

// drop invalidates what has changed. The doubtful files are tracked ones that the
// kernel did not have when everything was last dropped; each gets one more try.
func (f *fileSystem) drop(changed batch, doubtful idSet) idSet {
	if !changed.everything() {
		files := map[tree.ID]struct{}{}
		for change := range changed {
			if change.Dir != 0 {
				f.conn.DropName(uint64(change.Dir), change.Name)
			}
			files[change.Dir], files[change.ID] = struct{}{}, struct{}{}
		}
		delete(files, 0)
		for id := range files {
			f.dropFile(id)
		}
		return doubtful
	}
	f.conn.DropAllNames()
	missed := idSet{}
	for id := range f.changes.takeTracked().all() {
		if !f.dropAndTrack(id) {
			missed.add(id)
		}
	}
	for id := range doubtful.all() {
		f.dropAndTrack(id)
	}
	return missed
}

func (f *fileSystem) dropFile(id tree.ID) (cached bool) {
	f.pages.awaitPrefetch(id)
	return f.conn.DropContents(uint64(id), 0, 0)
}

// dropAndTrack goes on tracking a cached file, which can gain pages and a listing
// without being asked about again.
func (f *fileSystem) dropAndTrack(id tree.ID) (cached bool) {
	if cached = f.dropFile(id); cached {
		f.changes.track(id)
	}
	return cached
}
