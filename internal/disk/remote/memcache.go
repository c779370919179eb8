package remote

import (
	"sync"
	"sync/atomic"
)

// memoryBlocks is 48 MiB: the read-ahead, and room beside it for indexes.
const memoryBlocks = 6 * objectBlocks

type blockID struct {
	hash  digest
	index int64
}

// memoryCache keeps verified blocks in buffers that it reuses. A block read since
// the hand last passed gets a second chance.
type memoryCache struct {
	mu    sync.RWMutex
	byID  map[blockID]*memorySlot
	slots []*memorySlot
	hand  int
}

type memorySlot struct {
	id      blockID
	payload []byte
	used    atomic.Bool
}

// copyOut fills p from an offset in the block, if the block is here.
func (m *memoryCache) copyOut(id blockID, p []byte, offset int64) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	slot := m.byID[id]
	if slot == nil || offset+int64(len(p)) > int64(len(slot.payload)) {
		return false
	}
	if len(p) > 0 {
		slot.used.Store(true)
		copy(p, slot.payload[offset:])
	}
	return true
}

func (m *memoryCache) has(id blockID) bool { return m.copyOut(id, nil, 0) }

func (m *memoryCache) add(id blockID, payload []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byID[id] != nil {
		return
	}
	var slot *memorySlot
	if len(m.slots) < memoryBlocks {
		slot = &memorySlot{}
		m.slots = append(m.slots, slot)
	}
	for ; slot == nil; m.hand = (m.hand + 1) % len(m.slots) {
		if !m.slots[m.hand].used.Swap(false) {
			slot = m.slots[m.hand]
			delete(m.byID, slot.id)
		}
	}
	slot.id, slot.payload = id, append(slot.payload[:0], payload...)
	slot.used.Store(true) // or what was read ahead would go before what has been read
	m.byID[id] = slot
}
