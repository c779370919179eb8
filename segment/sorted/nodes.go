package sorted

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/segfile"
	"github.com/seqfs/seqfs/tree"
)

// node gives a key an ID that lasts through renames and compactions. But for
// handedOut, its fields are guarded by keyTree.mu.
type node struct {
	id        tree.ID
	key       string
	draft     *draft
	handedOut time.Duration
	opens     int32
	removed   bool
}

// nodeTable holds the nodes that a mount has not forgotten.
type nodeTable struct {
	mu     sync.Mutex
	byID   map[tree.ID]*node
	byKey  map[string]*node
	listed roster // the keys that have an ID and need no node
	last   tree.ID
	start  time.Time
}

func newNodeTable() *nodeTable {
	return &nodeTable{byID: map[tree.ID]*node{}, byKey: map[string]*node{}, last: tree.Root, start: time.Now()}
}

// of returns a key's ID, making one if need be, and its node if it has one.
func (t *nodeTable) of(key []byte, listing bool) (tree.ID, *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byKey[string(key)]
	if n == nil {
		id := t.listed.idOf(key)
		if id == 0 && listing {
			id = t.listed.add(key)
		}
		if id != 0 {
			return id, nil
		}
		if t.last++; t.last == firstRosterID {
			t.last += rosterRoom
		}
		n = &node{id: t.last, key: string(key)}
		t.byID[n.id], t.byKey[n.key] = n, n
	}
	n.handedOut = time.Since(t.start)
	return n.id, n
}

// peek is get for a caller that will neither change nor keep the node.
func (t *nodeTable) peek(id tree.ID) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		return n
	}
	return t.listed.node(id)
}

// get returns nil for an ID that is not known.
func (t *nodeTable) get(id tree.ID) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		return n
	}
	return t.promote(id)
}

// find returns nil for a key without an ID.
func (t *nodeTable) find(key []byte) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byKey[string(key)]; n != nil {
		return n
	}
	return t.promote(t.listed.idOf(key))
}

func (t *nodeTable) promote(id tree.ID) *node {
	n := t.listed.node(id)
	if n != nil {
		t.listed.take(id)
		n.handedOut = time.Since(t.start)
		t.byID[id], t.byKey[n.key] = n, n
	}
	return n
}

// assign gives a key another node, or none.
func (t *nodeTable) assign(key []byte, n *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if delete(t.byKey, string(key)); n != nil {
		n.key = string(key)
		t.byKey[n.key] = n
	}
}

func (t *nodeTable) forget(id tree.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	// An answer that hands the ID out again may be on its way to the kernel.
	if n == nil || n.opens > 0 || !n.removed && (n.draft != nil || time.Since(t.start)-n.handedOut < time.Second) {
		return
	}
	if delete(t.byID, id); !n.removed {
		delete(t.byKey, n.key)
		t.listed.giveBack(n)
	}
}

const (
	cursorChunk  = 256 << 10
	cursorChunks = 128
)

// cursorLog remembers the keys last listed, so that a cursor of 62 bits can stand
// for one and resume a listing whatever has been compacted meanwhile.
type cursorLog struct {
	mu      sync.Mutex
	chunks  [][]byte
	dropped uint64
}

func (l *cursorLog) add(key []byte) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.chunks) == 0 || len(l.chunks[len(l.chunks)-1])+len(key)+binary.MaxVarintLen32 > cursorChunk {
		if l.chunks = append(l.chunks, nil); len(l.chunks) > cursorChunks {
			l.chunks[0], l.chunks, l.dropped = nil, l.chunks[1:], l.dropped+1
		}
	}
	last := &l.chunks[len(l.chunks)-1]
	cursor := (l.dropped+uint64(len(l.chunks)-1))*cursorChunk + uint64(len(*last)) + 1
	*last = append(binary.AppendUvarint(*last, uint64(len(key))), key...)
	return cursor
}

func (l *cursorLog) key(cursor uint64) ([]byte, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	chunk, at := (cursor-1)/cursorChunk-l.dropped, (cursor-1)%cursorChunk
	if chunk < uint64(len(l.chunks)) && at < uint64(len(l.chunks[chunk])) {
		fields := segfile.Fields{Rest: l.chunks[chunk][at:]}
		if key := fields.Bytes(int(fields.Uint(MaxKey))); !fields.Bad {
			return bytes.Clone(key), nil
		}
	}
	return nil, fmt.Errorf("a listing was left for too long and has lost its place (%w); list the directory again", syscall.ESTALE)
}
