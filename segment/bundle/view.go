package bundle

import (
	"cmp"
	"fmt"
	"io/fs"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/tree"
)

// maxDepth is as deep as a path of 4096 bytes can lead.
const maxDepth = 2048

var errTooDeep = fmt.Errorf("directories are nested more than %d deep; move them nearer to the top", maxDepth)

// layer is an open bundle, whose rows are numbered from base.
type layer struct {
	*bundlefile.File
	base    uint64
	used    atomic.Bool
	expires time.Time // once retired; under Reader.mu
}

func (l *layer) files() int64 { return l.Entries - l.Directories - 1 }

// layerState is a layer with the tombstones that it had at one moment.
type layerState struct {
	*layer
	deleted bundlefile.Deletions
	size    int64
}

// view is a set of bundles laid over one another. It never changes.
type view struct {
	layers  []layerState // newest first
	deleted bundlefile.Deletions
	root    *directory
	usage   func() (tree.Usage, error)
}

// newView applies the layers' tombstones, and those in deleted, which it keeps.
func newView(layers []layerState, deleted bundlefile.Deletions) *view {
	slices.SortFunc(layers, func(a, b layerState) int { return cmp.Or(b.ID.Compare(a.ID), cmp.Compare(a.base, b.base)) })
	v := &view{layers: layers, deleted: deleted}
	v.root, v.usage = &directory{view: v}, sync.OnceValues(v.addUp)
	for _, l := range layers {
		deleted.AddAll(l.deleted)
		v.root.sources = append(v.root.sources, source{l.Root, l.layer})
	}
	slices.SortStableFunc(v.root.sources, newestFirst)
	return v
}

// source is one bundle's entry for a path.
type source struct {
	*bundlefile.Entry
	layer *layer
}

// newestFirst orders by origin. Copies of one entry go by the bundles they are in.
func newestFirst(a, b source) int {
	return cmp.Or(b.Origin.Compare(a.Origin), b.layer.ID.Compare(a.layer.ID), cmp.Compare(a.layer.base, b.layer.base))
}

func (s source) id() tree.ID { return tree.ID(2 * (s.layer.base + uint64(s.Row))) }

func (s source) attr(id tree.ID) tree.Attr {
	mtime := s.Mtime()
	// One link on a directory tells find(1) that links do not count subdirectories.
	return tree.Attr{ID: id, Mode: s.Mode, Links: 1, UID: s.UID, GID: s.GID, Device: s.Device,
		Size: s.Size, Allocated: s.Size, Atime: mtime, Mtime: mtime, Ctime: mtime}
}

// directory is a directory of a view.
type directory struct {
	view    *view
	path    bundlefile.PathHash
	sources []source // newest first
	// floor is the newest origin whose entries in here are gone: deleted, or
	// replaced along with the directory by a file.
	floor bundlefile.ID
	depth int
}

func (d *directory) attr(id tree.ID) tree.Attr {
	if len(d.sources) == 0 { // the root of an empty folder
		epoch := time.Unix(0, 0)
		return tree.Attr{ID: id, Mode: fs.ModeDir | 0o755, Links: 1, Atime: epoch, Mtime: epoch, Ctime: epoch}
	}
	return d.sources[0].attr(id)
}

func (d *directory) floorOf(name string) bundlefile.ID {
	if len(d.view.deleted) == 0 {
		return d.floor
	}
	return d.floor.Max(d.view.deleted[d.path.Child(name)])
}

// living orders the entries for one name, the winner first, and drops the deleted.
func (d *directory) living(found []source) []source {
	if len(found) == 0 {
		return nil
	}
	slices.SortFunc(found, newestFirst)
	floor := d.floorOf(found[0].Name)
	for len(found) > 0 && found[len(found)-1].Origin.Compare(floor) <= 0 {
		found = found[:len(found)-1]
	}
	return found
}

// find returns the living entries for a name, at least those that have a say.
func (d *directory) find(name string, found []source) ([]source, error) {
	hidden := d.floor
	for _, dir := range d.sources {
		// No child is newer than its directory.
		if dir.Origin.Compare(hidden) < 0 {
			break
		}
		entry, err := dir.layer.Find(dir.Entry, name)
		if err != nil {
			return nil, err
		} else if entry != nil {
			if found = append(found, source{entry, dir.layer}); !entry.Mode.IsDir() {
				hidden = hidden.Max(entry.Origin)
			}
		}
	}
	return d.living(found), nil
}

// enter returns the subdirectory that has these living entries.
func (d *directory) enter(found []source) *directory {
	name := found[0].Name
	sub := &directory{view: d.view, path: d.path.Child(name), floor: d.floorOf(name), depth: d.depth + 1}
	for _, s := range found {
		if !s.Mode.IsDir() {
			sub.floor = s.Origin
			break
		}
		sub.sources = append(sub.sources, s)
	}
	return sub
}

// list yields the living entries of each name that comes after the given one.
func (d *directory) list(after string, yield func(found []source) bool) error {
	type reading struct {
		bundlefile.Children
		layer *layer
	}
	readings := make([]reading, len(d.sources))
	queue := make([]*reading, 0, len(readings)) // the next name last
	advance := func(next *reading) error {
		err := next.Next()
		if err == nil && next.Entry != nil {
			at := sort.Search(len(queue), func(i int) bool { return queue[i].Entry.Name < next.Entry.Name })
			queue = slices.Insert(queue, at, next)
		}
		return err
	}
	for i, dir := range d.sources {
		children, err := dir.layer.Children(dir.Entry, after)
		if readings[i] = (reading{children, dir.layer}); err == nil {
			err = advance(&readings[i])
		}
		if err != nil {
			return err
		}
	}
	var found []source
	for len(queue) > 0 {
		found = found[:0]
		for len(queue) > 0 && (len(found) == 0 || queue[len(queue)-1].Entry.Name == found[0].Name) {
			next := queue[len(queue)-1]
			queue, found = queue[:len(queue)-1], append(found, source{next.Entry, next.layer})
			if err := advance(next); err != nil {
				return err
			}
		}
		if living := d.living(found); len(living) > 0 && !yield(living) {
			break
		}
	}
	return nil
}

// each calls visit for each name, with sub set for a directory, until it fails.
func (d *directory) each(visit func(winner source, sub *directory) error) error {
	if d.depth > maxDepth {
		return fmt.Errorf("%s: %w", d.sources[0].layer.Path, errTooDeep)
	}
	var stopped error
	err := d.list("", func(found []source) bool {
		var sub *directory
		if found[0].Mode.IsDir() {
			sub = d.enter(found)
		}
		stopped = visit(found[0], sub)
		return stopped == nil
	})
	return cmp.Or(stopped, err)
}

func (v *view) addUp() (usage tree.Usage, err error) {
	live := map[*layer]int64{}
	var count func(winner source, sub *directory) error
	count = func(winner source, sub *directory) error {
		if sub != nil {
			usage.Directories++
			return sub.each(count)
		}
		usage.Files++
		live[winner.layer] += winner.Size
		return nil
	}
	if len(v.layers) == 1 && len(v.deleted) == 0 {
		l := v.layers[0]
		usage.Files, usage.Directories, live[l.layer] = l.files(), l.Directories, l.FileBytes
	} else if err := v.root.each(count); err != nil {
		return usage, err
	}
	for _, l := range v.layers {
		// Files share compressed blocks, so the dead part of those is an estimate.
		dead := max(0, l.PlainBytes-live[l.layer])
		if l.StoredBytes() < l.PlainBytes {
			dead = int64(float64(dead) * float64(l.StoredBytes()) / float64(l.PlainBytes))
		}
		usage.ContentBytes += live[l.layer]
		usage.LiveBytes += l.StoredBytes() - dead
		usage.DeadBytes += dead
		usage.IndexBytes += l.size - l.StoredBytes()
	}
	return usage, nil
}
