package remote

import (
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
)

// rememberedNames bounds the look-ups that a view answers without the catalog.
const rememberedNames = 1024

// view is one head as readers see it.
type view struct {
	catalog
	plain *plainObject

	mu      sync.RWMutex
	entries map[string]*entry // nil for a name that does not exist
}

// plainObject is one version of a user's own object.
type plainObject struct {
	id      digest
	version string
}

func newView(h *head, pages *pageCache) *view {
	return &view{catalog: catalog{h, pages}, entries: map[string]*entry{}}
}

func (v *view) find(ctx context.Context, name string) (found *entry, exists bool, err error) {
	v.mu.RLock()
	found, known := v.entries[name]
	v.mu.RUnlock()
	if known {
		return found, found != nil, nil
	}
	looked, exists, err := v.lookup(ctx, name)
	if err != nil {
		return nil, false, err
	}
	if exists {
		found = &looked
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(v.entries) >= rememberedNames {
		clear(v.entries)
	}
	v.entries[name] = found
	return found, exists, nil
}

func (v *view) remembered() []string {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return slices.Collect(maps.Keys(v.entries))
}

// locate returns the extent that holds a byte of a file.
func (v *view) locate(ctx context.Context, of *entry, offset int64) (extent, error) {
	if v.plain == nil {
		return v.extentAt(ctx, of.name, offset)
	}
	start := offset - offset%objectSize
	piece := &object{
		hash: digestOf(binary.BigEndian.AppendUint64(slices.Clone(v.plain.id[:]), uint64(start))),
		size: min(objectSize, of.size-start), plain: v.plain, plainStart: start,
	}
	return extent{start: start, length: piece.size, object: piece}, nil
}
