package fsengine

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// gate is a readers-writer lock in several parts. A reader takes one, which its
// core tends to keep to itself; the writer takes all, and only while it changes
// memory.
type gate struct {
	parts   []gatePart
	tickets sync.Pool
	issued  atomic.Uint32
}

type gatePart struct {
	sync.RWMutex
	_ [104]byte // keeps the parts on cache lines of their own
}

func newGate() *gate {
	g := &gate{parts: make([]gatePart, min(runtime.GOMAXPROCS(0), 8))}
	g.tickets.New = func() any { return &g.parts[int(g.issued.Add(1))%len(g.parts)] }
	return g
}

func (g *gate) enter() *gatePart {
	part := g.tickets.Get().(*gatePart)
	part.RLock()
	return part
}

func (g *gate) leave(part *gatePart) {
	part.RUnlock()
	g.tickets.Put(part)
}

func (g *gate) Lock() {
	for i := range g.parts {
		g.parts[i].Lock()
	}
}

func (g *gate) Unlock() {
	for i := range g.parts {
		g.parts[i].Unlock()
	}
}
