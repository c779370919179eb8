package bundle

import (
	"errors"
	"slices"
	"time"

	"github.com/seqfs/seqfs/internal/poll"
	"github.com/seqfs/seqfs/tree"
)

const (
	pollEvery = 200 * time.Millisecond
	// Past these limits it is quicker to have a cache drop everything.
	maxChanges  = 4096
	maxCompared = 200_000
)

var errTooMuch = errors.New("too many changes to name")

// Watch reports the bundles and tombstones that come and go, until stop is called.
func (r *Reader) Watch(report func(tree.Change)) (stop func()) {
	last := r.view.Load()
	return poll.Every(pollEvery, func() {
		_ = r.Refresh() // what cannot be looked at goes on being served as it was
		now := r.view.Load()
		if now == last {
			return
		}
		c := comparison{reader: r}
		if err := c.compare(last.root, now.root); err != nil {
			c.changes = []tree.Change{{}}
		}
		for _, change := range c.changes {
			report(change)
		}
		last = now
	})
}

// comparison finds what differs between two views, in directories that have been looked at.
type comparison struct {
	reader   *Reader
	changes  []tree.Change
	compared int
}

type child struct {
	winner source
	sub    *directory
}

// compare takes two states of one directory, of which one may be nil.
func (c *comparison) compare(before, after *directory) error {
	either := before
	if either == nil {
		either = after
	}
	known, ok := c.reader.dirsByPath.Load(either.path)
	if !ok || before != nil && after != nil && sameDirectory(before, after) {
		return nil
	}
	id := known.(*dirNode).id
	if before == nil || after == nil || topID(before) != topID(after) {
		c.changes = append(c.changes, tree.Change{ID: id})
	}
	names := map[string][2]child{}
	for side, d := range []*directory{before, after} {
		if d == nil {
			continue
		}
		err := d.each(func(winner source, sub *directory) error {
			pair := names[winner.Name]
			pair[side] = child{winner, sub}
			names[winner.Name] = pair
			if c.compared++; c.compared > maxCompared {
				return errTooMuch
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	for name, pair := range names {
		old, now := pair[0], pair[1]
		if (old.sub == nil || now.sub == nil) && !sameSource(old.winner, now.winner) {
			c.changes = append(c.changes, tree.Change{Dir: id, Name: name})
		}
		if old.sub != nil || now.sub != nil {
			if err := c.compare(old.sub, now.sub); err != nil {
				return err
			}
		}
	}
	if len(c.changes) > maxChanges {
		return errTooMuch
	}
	return nil
}

func topID(d *directory) tree.ID {
	if len(d.sources) == 0 {
		return 0
	}
	return d.sources[0].id()
}

func sameSource(a, b source) bool { return a.layer == b.layer && a.Row == b.Row }

func sameDirectory(a, b *directory) bool {
	return len(a.view.deleted)+len(b.view.deleted) == 0 && a.floor == b.floor && slices.EqualFunc(a.sources, b.sources, sameSource)
}
