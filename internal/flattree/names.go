package flattree

import (
	"errors"

	"github.com/seqfs/seqfs/hindex"
	"github.com/seqfs/seqfs/tree"
)

const minCells = 1 << 10

// names maps each file name to its last record, up to an offset.
type names struct {
	source source
	table  *hindex.Table
	end    int64
	edits  int64
	// repeats is set once a name has two records.
	repeats bool
	usage   tree.Usage
	// damage is the last that hides records, which start at damageAt.
	damage   error
	damageAt int64
}

// errCrowded asks for a larger table.
var errCrowded = errors.New("the table of names is crowded")

// indexNames reads all keys, into a table that has room for count or more.
func indexNames(from source, now state, count int64) (*names, error) {
	for cells := max(minCells, 2*count); ; cells *= 4 {
		n := &names{source: from, edits: now.edits}
		var err error
		if n.table, err = hindex.New(hindex.Layout{Cells: cells, StoreHashes: true}, n.nameAt); err != nil {
			return nil, err
		}
		if err = n.extend(now.end, func(string) {}); err == nil {
			return n, nil
		}
		n.table.Close()
		if !errors.Is(err, errCrowded) {
			return nil, err
		}
	}
}

func (n *names) nameAt(offset int64) ([]byte, error) {
	r, err := n.source.at(offset)
	return []byte(r.name()), err
}

func (n *names) find(name string) (r record, found bool, err error) {
	offset, found, err := n.table.Get([]byte(name))
	if found {
		r, err = n.source.at(offset)
	}
	return r, found, err
}

// doubt returns the damage that may hide a later record of the same name.
func (n *names) doubt(r record) error {
	if r.at < n.damageAt {
		return n.damage
	}
	return nil
}

// extend takes in the records up to end, and tells added of their names.
func (n *names) extend(end int64, added func(name string)) error {
	for r, err := range n.source.records(n.end) {
		switch {
		case errors.Is(err, tree.ErrDamaged):
			n.damage, n.damageAt = err, r.at
		case err != nil:
			return err
		case n.table.Len() >= n.table.Layout().Cells/4*3:
			return errCrowded
		default:
			name := r.name()
			if err := n.add(name, r); err != nil {
				return err
			}
			added(name)
		}
		n.end = r.next
	}
	n.end = end
	return nil
}

func (n *names) add(name string, r record) error {
	old, found, err := n.find(name)
	if err == nil {
		err = n.table.Put([]byte(name), r.at)
	}
	if err != nil {
		return err
	}
	n.repeats = n.repeats || found
	n.usage.DeadBytes += r.stored
	n.count(r, 1)
	if found {
		n.count(old, -1)
	}
	return nil
}

// count moves a record that is not deleted from the dead to the live, or back.
func (n *names) count(r record, sign int64) {
	if !r.deleted {
		n.usage.Files += sign
		n.usage.ContentBytes += sign * r.size
		n.usage.LiveBytes += sign * r.stored
		n.usage.DeadBytes -= sign * r.stored
	}
}
