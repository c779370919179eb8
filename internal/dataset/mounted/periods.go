package mounted

import (
	"cmp"
	"path"
	"slices"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/tree"
)

// stamp tells whether what was read from some files still holds.
type stamp struct {
	digest uint64
	// doubtful is when to read again anyway, since files this new may change again
	// within one tick of their disk's clock.
	doubtful time.Time
}

func (t *Tree) stampOf(periods ...storage.Period) (found stamp, _ error) {
	const coarsestTick, recheck = 2 * time.Second, 250 * time.Millisecond
	now := time.Now()
	for _, p := range periods {
		digest, newest, err := t.d.Stamp(p)
		if err != nil {
			return found, err
		}
		if found.digest = found.digest*31 + digest; now.Sub(newest).Abs() < coarsestTick {
			found.doubtful = now.Add(recheck)
		}
	}
	return found, nil
}

func (s stamp) holds(current stamp) bool {
	return s.digest == current.digest && (s.doubtful.IsZero() || time.Now().Before(s.doubtful))
}

type knownTotals struct {
	storage.Totals
	stamp stamp
}

func (t *Tree) totalsOf(p storage.Period) (storage.Totals, error) {
	current, err := t.stampOf(p)
	if err != nil {
		return storage.Totals{}, err
	}
	t.mutex.Lock()
	known, ok := t.totals[p]
	t.mutex.Unlock()
	if ok && known.stamp.holds(current) {
		return known.Totals, nil
	}
	totals, err := t.d.Totals(p)
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if delete(t.totals, p); err == nil && totals.Segments > 0 {
		t.totals[p] = knownTotals{totals, current}
	}
	return totals, err
}

// itemsName is the name of a period's directory under "items". Only where formats
// are mixed does it keep its extension.
func (t *Tree) itemsName(p storage.Period) string {
	if string(p) == p.Stem()+"."+t.d.Config.Format.Name {
		return path.Base(p.Stem())
	}
	return path.Base(string(p))
}

func (t *Tree) periodNode(parent *node, p storage.Period, totals storage.Totals) *node {
	if parent.kind == itemsDir {
		return t.directory(parent.id, periodDir, string(p))
	}
	return t.intern(&node{key: key{kind: segmentFile, name: string(p), version: totals.Version},
		size: totals.Bytes, modified: totals.Modified, covered: totals.Covered})
}

func (t *Tree) lookupPeriod(parent *node, name string) (*node, error) {
	if parent.name == "." {
		if there, err := t.d.HasDirectory(name); err != nil {
			return nil, err
		} else if there {
			return t.directory(parent.id, parent.kind, name), nil
		}
	}
	candidates := []string{name}
	if parent.kind == itemsDir {
		candidates = []string{name + "." + t.d.Config.Format.Name, name}
	}
	for _, candidate := range candidates {
		p := storage.Period(path.Join(parent.name, candidate))
		totals, err := t.totalsOf(p)
		if err != nil {
			return nil, err
		}
		// A directory of items outlasts the last of them, as "rm -r" expects.
		if totals.Count > 0 && parent.kind == segmentDir || totals.Segments > 0 && parent.kind == itemsDir && t.itemsName(p) == name {
			return t.periodNode(parent, p, totals), nil
		}
	}
	return nil, nil //nolint:nilnil // the caller says ENOENT
}

// cursorOf orders names by a number, and keeps each one's cursor whatever comes and goes.
func cursorOf(order int64, name string) uint64 {
	const hashBits = 36
	return uint64(order+1)<<hashBits | xxhash.Sum64String(name)>>(64-hashBits)
}

type listed struct {
	cursor uint64
	dir    string
	period storage.Period
}

func (t *Tree) namesIn(dir string) (names []listed, err error) {
	const year0, lastDay = -719528, 1 << 24 // in days
	if dir == "." {
		dirs, err := t.d.Directories()
		if err != nil {
			return nil, err
		}
		for _, name := range dirs {
			number, _ := strconv.ParseUint(name, 10, 16) // others come in any order
			names = append(names, listed{cursor: cursorOf(int64(number), name), dir: name})
		}
	}
	periods, err := t.d.PeriodsIn(dir)
	for _, p := range periods {
		span, _ := t.d.SpanOf(p)
		names = append(names, listed{cursor: cursorOf(min(max(int64(span.Start/meta.Day)-year0, 0), lastDay), string(p)), period: p})
	}
	slices.SortFunc(names, func(a, b listed) int { return cmp.Compare(a.cursor, b.cursor) })
	return names, err
}

func (t *Tree) listPeriods(parent *node, cursor uint64, yield func(tree.Entry) bool) error {
	names, err := t.namesIn(parent.name)
	if err != nil {
		return err
	}
	for _, name := range names {
		if name.cursor <= cursor {
			continue
		}
		entry, shown := t.entryOf(parent, name)
		if shown && !yield(entry) {
			break
		}
	}
	return nil
}

func (t *Tree) entryOf(parent *node, name listed) (entry tree.Entry, shown bool) {
	entry.Cursor = name.cursor
	if name.dir != "" {
		periods, err := t.d.PeriodsIn(name.dir)
		entry.Name, entry.Attr = name.dir, t.attr(t.directory(parent.id, parent.kind, name.dir))
		return entry, err != nil || len(periods) > 0
	}
	totals, err := t.totalsOf(name.period)
	if entry.Name, entry.Err = path.Base(string(name.period)), err; parent.kind == itemsDir {
		entry.Name = t.itemsName(name.period)
	}
	if err == nil && totals.Count == 0 {
		return entry, false
	}
	entry.Attr = t.attr(t.periodNode(parent, name.period, totals))
	return entry, true
}
