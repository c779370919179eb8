package remote

import (
	"math/bits"
	"sync"
	"sync/atomic"
)

// Fetching on a guess is paid for with credit that reading earns. So a few look-ups
// cost a block each, a long job soon takes whole objects, and no pattern of reads
// makes guesses of more than creditRate times the blocks that it needs.
const (
	creditRate  = 3
	creditLimit = 6 * objectSize
)

type credit struct{ bytes atomic.Int64 }

func (c *credit) earn(read int64) {
	if c.bytes.Load() < creditLimit {
		c.bytes.Add(creditRate * read)
	}
}

// spend forgives what there is no credit for, since that was needed and no guess.
func (c *credit) spend(fetched int64) { c.bytes.Add(-min(fetched, max(c.bytes.Load(), 0))) }

// window is how many blocks to fetch around a miss.
func (c *credit) window() int64 { return tileBlocks(c.bytes.Load() / 2) }

// tileBlocks rounds bytes down to a power of two of blocks, from one to a whole object.
func tileBlocks(bytes int64) int64 {
	return 1 << (bits.Len64(uint64(min(max(bytes/blockSize, 1), objectBlocks))) - 1)
}

const (
	// A stream is a run of reads that each start near the end of the one before. The
	// slack covers a record's checksums, which are read before the next of its bytes.
	streamSlack = 1<<20 + blockSize
	streamLeast = 2 * blockSize
	streamAhead = 3 * objectSize
)

// streams follows a few readers of one file at once.
type streams struct {
	mu    sync.Mutex
	clock int64
	all   [8]stream
}

type stream struct {
	position, read, fetched int64
	lastUsed                int64
}

// note records a read, and returns the range to fetch ahead, which is mostly empty.
func (s *streams) note(offset, length int64, purse *credit) (from, to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var found *stream
	oldest := &s.all[0]
	for i := range s.all {
		candidate := &s.all[i]
		near := candidate.read > 0 && offset >= candidate.position-2*streamSlack && offset <= candidate.position+streamSlack
		if near && (found == nil || candidate.read > found.read) {
			found = candidate
		}
		if candidate.lastUsed < oldest.lastUsed {
			oldest = candidate
		}
	}
	s.clock++
	end := offset + length
	if found == nil {
		*oldest = stream{position: end, read: length, lastUsed: s.clock}
		return 0, 0
	}
	// Short reads that skip along, as a listing's do, use up the blocks that they cross.
	skipped := max(0, min(offset-found.position, blockSize-length))
	purse.earn(skipped)
	found.read += length + skipped
	advanced := end > found.position
	found.position, found.lastUsed = max(found.position, end), s.clock
	step := max(purse.window(), tileBlocks(found.read)) * blockSize
	from = max(found.fetched, end)
	if !advanced || found.read < streamLeast || from-end >= min(found.read, streamAhead-step) || purse.bytes.Load() < step {
		return 0, 0
	}
	found.fetched = from - from%step + step
	return from, found.fetched
}
