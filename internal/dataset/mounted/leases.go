package mounted

import (
	"sync"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/storage"
)

const (
	mostLeases = 16
	idleTime   = 2 * time.Second
)

// lease is open segments: a file's contents, or a period's items.
type lease struct {
	views    []*storage.View
	contents *storage.Contents
	items    *itemList
	stamp    stamp
	digest   uint64
	modified time.Time

	users int // the cache is one
	used  time.Time
}

func (l *lease) close() {
	for _, view := range l.views {
		view.Close()
	}
}

// leases keeps the last few for a moment, so that a look-up and the reads that follow share one.
type leases struct {
	mutex sync.Mutex
	byKey map[key]*lease
}

// get returns a lease that must be released. valid, if set, vets one from the cache.
func (c *leases) get(k key, valid func(*lease) bool, open func(*lease) error) (*lease, error) {
	c.mutex.Lock()
	if l := c.byKey[k]; l != nil && (valid == nil || valid(l)) {
		l.users, l.used = l.users+1, time.Now()
		c.mutex.Unlock()
		return l, nil
	}
	c.mutex.Unlock()
	l := &lease{users: 2}
	if err := open(l); err != nil {
		l.close()
		return nil, err
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.drop(k); len(c.byKey) >= mostLeases {
		var oldest key
		for other, held := range c.byKey {
			if c.byKey[oldest] == nil || held.used.Before(c.byKey[oldest].used) {
				oldest = other
			}
		}
		c.drop(oldest)
	}
	if c.byKey == nil {
		c.byKey = map[key]*lease{}
	}
	l.used, c.byKey[k] = time.Now(), l
	return l, nil
}

func (c *leases) release(l *lease) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	l.leave()
}

func (l *lease) leave() {
	if l.users--; l.users == 0 {
		l.close()
	}
}

// drop needs the mutex.
func (c *leases) drop(k key) {
	if l := c.byKey[k]; l != nil {
		delete(c.byKey, k)
		l.leave()
	}
}

func (c *leases) dropUsedBefore(limit time.Time) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for k, l := range c.byKey {
		if !l.used.After(limit) {
			c.drop(k)
		}
	}
}

func (c *leases) dropIdle() { c.dropUsedBefore(time.Now().Add(-idleTime)) }
func (c *leases) dropAll()  { c.dropUsedBefore(time.Now()) }
