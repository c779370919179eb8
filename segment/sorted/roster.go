package sorted

import (
	"bytes"
	"sort"

	"github.com/seqfs/seqfs/tree"
)

const (
	firstRosterID = tree.ID(1 << 31)
	rosterRoom    = 64 << 20 // bytes, and so fewer entries than that
	// rosterOverhead is what an entry costs beyond its key.
	rosterOverhead = 5
)

// roster gives IDs to the keys that a listing meets, at a tenth of a node's cost.
// They come in ascending order, so it needs no hash table and holds no pointers.
type roster struct {
	keys []byte
	ends []uint32
	// taken is set once a node has an entry's ID, which may then move to another key.
	taken []bool
}

func (r *roster) key(i int) []byte {
	if i == 0 {
		return r.keys[:r.ends[0]]
	}
	return r.keys[r.ends[i-1]:r.ends[i]]
}

func (r *roster) before(key []byte) bool {
	return len(r.ends) == 0 || bytes.Compare(r.key(len(r.ends)-1), key) < 0
}

// add returns 0 for a key that is out of order or does not fit.
func (r *roster) add(key []byte) tree.ID {
	if !r.before(key) || len(r.keys)+len(key)+rosterOverhead*len(r.ends) >= rosterRoom {
		return 0
	}
	r.keys = append(r.keys, key...)
	r.ends, r.taken = append(r.ends, uint32(len(r.keys))), append(r.taken, false)
	return firstRosterID + tree.ID(len(r.ends)-1)
}

// idOf returns 0 for a key that has no entry, or one that is taken.
func (r *roster) idOf(key []byte) tree.ID {
	if r.before(key) {
		return 0
	}
	i, found := sort.Find(len(r.ends), func(i int) int { return bytes.Compare(key, r.key(i)) })
	if !found || r.taken[i] {
		return 0
	}
	return firstRosterID + tree.ID(i)
}

func (r *roster) holds(id tree.ID) bool {
	return id >= firstRosterID && id-firstRosterID < tree.ID(len(r.ends))
}

// node returns a new node for an entry that is not taken, or nil.
func (r *roster) node(id tree.ID) *node {
	if !r.holds(id) || r.taken[id-firstRosterID] {
		return nil
	}
	return &node{id: id, key: string(r.key(int(id - firstRosterID)))}
}

func (r *roster) take(id tree.ID) { r.taken[id-firstRosterID] = true }

// giveBack frees a node's entry, if the node still has that entry's key.
func (r *roster) giveBack(n *node) {
	if i := int(n.id - firstRosterID); r.holds(n.id) && string(r.key(i)) == n.key {
		r.taken[i] = false
	}
}
