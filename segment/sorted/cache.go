package sorted

import (
	"bytes"
	"slices"
	"sort"
	"sync"

	"github.com/seqfs/seqfs/internal/sortedfile"
)

const (
	maxCacheMemory = 32 << 20
	// recordOverhead is about what a cached record costs beyond its bytes.
	recordOverhead = 192
)

// deltaCache holds the last change to each key in the delta file, tombstones
// included. Large values stay on disk. It is guarded by Segment.mu.
type deltaCache struct {
	records map[string]*sortedfile.Record
	memory  int64

	sorting sync.Mutex // for readers, who share Segment.mu
	sorted  []*sortedfile.Record
	fresh   []*sortedfile.Record // changed since sorted was made
}

func newDeltaCache() *deltaCache { return &deltaCache{records: map[string]*sortedfile.Record{}} }

func memoryOf(r *sortedfile.Record) int64 {
	return recordOverhead + int64(2*len(r.Key)+len(r.Attrs)+len(r.Value))
}

func (c *deltaCache) apply(records []sortedfile.Record) {
	for i := range records {
		r := records[i].Clone()
		if old := c.records[string(r.Key)]; old != nil {
			c.memory -= memoryOf(old)
		}
		c.records[string(r.Key)], c.memory = &r, c.memory+memoryOf(&r)
		if len(c.fresh) > len(c.sorted)/2 {
			c.sorted, c.fresh = nil, nil // sorting anew is as quick, and frees the old records
		} else if c.sorted != nil {
			c.fresh = append(c.fresh, &r)
		}
	}
}

func byKey(a, b *sortedfile.Record) int { return bytes.Compare(a.Key, b.Key) }

// from returns the records in order, starting at a key. Later changes leave the slice alone.
func (c *deltaCache) from(key []byte) []*sortedfile.Record {
	c.sorting.Lock()
	defer c.sorting.Unlock()
	if c.sorted == nil {
		c.sorted = make([]*sortedfile.Record, 0, len(c.records))
		for _, r := range c.records {
			c.sorted = append(c.sorted, r)
		}
		slices.SortFunc(c.sorted, byKey)
	} else if len(c.fresh) > 0 {
		c.fresh = slices.DeleteFunc(c.fresh, func(r *sortedfile.Record) bool { return c.records[string(r.Key)] != r })
		slices.SortFunc(c.fresh, byKey)
		merged, rest := make([]*sortedfile.Record, 0, len(c.records)), c.sorted
		for _, r := range c.fresh {
			at, replaces := slices.BinarySearchFunc(rest, r, byKey)
			if merged, rest = append(append(merged, rest[:at]...), r), rest[at:]; replaces {
				rest = rest[1:]
			}
		}
		c.sorted, c.fresh = append(merged, rest...), nil
	}
	return c.sorted[sort.Search(len(c.sorted), func(i int) bool { return bytes.Compare(c.sorted[i].Key, key) >= 0 }):]
}
