package remote

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/seqfs/seqfs/internal/fault"
)

// cachedPages bounds the decoded pages in memory, each of about 50 KiB.
const cachedPages = 256

// pageCache is shared by a destination's successive heads, which share most pages.
type pageCache struct {
	blocks *blockReader
	mu     sync.Mutex
	pages  map[object]*page
}

func (c *pageCache) load(ctx context.Context, o object) (*page, error) {
	c.mu.Lock()
	found := c.pages[o]
	c.mu.Unlock()
	if found != nil {
		return found, nil
	}
	stored := make([]byte, o.size)
	if err := c.blocks.read(ctx, o, stored, 0); err != nil {
		return nil, err
	}
	found, err := decodePage(stored)
	if err != nil || digestOf(stored) != o.hash {
		return nil, damage(c.blocks.bucket, o, 0, "it is not the page of the catalog that the head names")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for victim := range c.pages {
		if len(c.pages) < cachedPages {
			break
		}
		delete(c.pages, victim)
	}
	c.pages[o] = found
	return found, nil
}

func newPageCache(blocks *blockReader) *pageCache {
	return &pageCache{blocks: blocks, pages: map[object]*page{}}
}

// catalog looks up one head's files, and fetches only the pages that it needs.
type catalog struct {
	*head
	pages *pageCache
}

var errStop = errors.New("stop the walk")

// walk visits the records from a key on, until visit returns an error, which for
// errStop is not passed on. If set, met is told of each page.
func (c *catalog) walk(ctx context.Context, from string, met func(object), visit func(record) error) error {
	previous := ""
	var descend func(*page) error
	descend = func(p *page) error {
		for _, r := range p.records[p.seek(from):] {
			if p.level == 0 {
				if r.key <= previous {
					return errMalformed
				}
				previous = r.key
				if err := visit(r); err != nil {
					return err
				}
				continue
			}
			in := decoder{rest: r.value}
			o := in.object()
			if in.done() != nil || o.size == 0 {
				return errMalformed
			}
			child, err := c.pages.load(ctx, o)
			if err != nil {
				return err
			}
			if child.level != p.level-1 || len(child.records) == 0 || child.records[len(child.records)-1].key != r.key {
				return errMalformed
			}
			if met != nil {
				met(o)
			}
			if err := descend(child); err != nil {
				return err
			}
		}
		return nil
	}
	err := descend(c.root)
	if errors.Is(err, errStop) {
		return nil
	} else if errors.Is(err, errMalformed) {
		return c.malformed()
	}
	return err
}

func (c *catalog) malformed() error {
	return fmt.Errorf("%s: the catalog of push %d is %w; push the store to a new destination",
		c.pages.blocks.bucket.Location(), c.Generation, fault.ErrDamaged)
}

func (c *catalog) lookup(ctx context.Context, name string) (found entry, exists bool, err error) {
	key := entryKey(name)
	err = c.walk(ctx, key, nil, func(r record) (err error) {
		if exists = r.key == key; exists {
			if found, err = decodeEntry(r); err != nil {
				return err
			}
		}
		return errStop
	})
	return found, exists, err
}

func (c *catalog) list(ctx context.Context, dir string) (entries []entry, err error) {
	prefix := directoryKey(dir)
	err = c.walk(ctx, prefix, nil, func(r record) error {
		if !strings.HasPrefix(r.key, prefix) {
			return errStop
		}
		found, err := decodeEntry(r)
		entries = append(entries, found)
		return err
	})
	return entries, err
}

// extentAt returns the extent that holds a byte below the file's size.
func (c *catalog) extentAt(ctx context.Context, name string, offset int64) (found extent, err error) {
	owner := ""
	err = c.walk(ctx, extentKey(name, offset+1), nil, func(r record) (err error) {
		if owner, found, err = decodeExtent(r); err != nil {
			return err
		}
		return errStop
	})
	if err == nil && (owner != name || found.start > offset) {
		err = c.malformed()
	}
	return found, err
}

// inventory is a whole catalog in memory, as push and pull need it.
type inventory struct {
	files map[string]*file
	pages map[digest]object
	// packs holds each object with files' bytes once; extents point at these.
	packs map[object]*object
}

func newInventory() *inventory {
	return &inventory{files: map[string]*file{}, pages: map[digest]object{}, packs: map[object]*object{}}
}

func (all *inventory) intern(o *object) *object {
	if all.packs[*o] == nil {
		all.packs[*o] = o
	}
	return all.packs[*o]
}

func (all *inventory) add(f *file) {
	all.files[f.name] = f
	for i, x := range f.extents {
		f.extents[i].object = all.intern(x.object)
	}
}

func (c *catalog) inventory(ctx context.Context) (*inventory, error) {
	all := newInventory()
	err := c.walk(ctx, "", func(o object) { all.pages[o.hash] = o }, func(r record) error {
		if strings.HasPrefix(r.key, entryTag) {
			found, err := decodeEntry(r)
			all.files[found.name] = &file{entry: found}
			return err
		}
		name, found, err := decodeExtent(r)
		owner := all.files[name]
		if err != nil || owner == nil || found.start != owner.covered() {
			return errMalformed
		}
		found.object = all.intern(found.object)
		owner.extents = append(owner.extents, found)
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, f := range all.files {
		if f.covered() != f.size {
			return nil, c.malformed()
		}
	}
	return all, nil
}

// covered is where the file's extents end.
func (f *file) covered() int64 {
	if len(f.extents) == 0 {
		return 0
	}
	return f.extents[len(f.extents)-1].end()
}
