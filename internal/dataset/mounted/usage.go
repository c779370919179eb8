package mounted

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/seqfs/seqfs/tree"
)

// usageCache keeps df from waiting on every segment of a large dataset.
type usageCache struct {
	mutex    sync.Mutex
	usage    tree.Usage
	counting chan struct{} // closed when the count under way ends
	rested   time.Time
	stopped  atomic.Bool
}

// Usage implements [tree.Reporter]. If a new count takes long, it gives the last one.
func (t *Tree) Usage() (tree.Usage, error) {
	const patience = 200 * time.Millisecond
	c := &t.usage
	c.mutex.Lock()
	if c.counting == nil && time.Now().After(c.rested) {
		c.counting = make(chan struct{})
		go t.countUsage()
	}
	counting := c.counting
	c.mutex.Unlock()
	if counting != nil {
		select {
		case <-counting:
		case <-time.After(patience):
		}
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.usage, nil
}

func (t *Tree) countUsage() {
	var usage tree.Usage
	c, start := &t.usage, time.Now()
	periods, _ := t.d.All() // what cannot be read counts for nothing here, and a check names it
	for _, p := range periods {
		if c.stopped.Load() {
			break
		}
		totals, _ := t.totalsOf(p)
		usage.Files += min(totals.Count, 1)
		usage.LiveBytes, usage.DeadBytes, usage.IndexBytes = usage.LiveBytes+totals.Bytes, usage.DeadBytes+totals.DeadBytes, usage.IndexBytes+totals.SidecarBytes
	}
	usage.ContentBytes = usage.LiveBytes
	c.mutex.Lock()
	defer c.mutex.Unlock()
	close(c.counting)
	c.usage, c.counting, c.rested = usage, nil, time.Now().Add(4*time.Since(start))
}

func (c *usageCache) stop() {
	c.stopped.Store(true)
	c.mutex.Lock()
	counting := c.counting
	c.mutex.Unlock()
	if counting != nil {
		<-counting
	}
}
