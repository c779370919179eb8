package remote

import "sync"

// Two rules decide what is fetched before it is asked for, and under both the guess
// is no larger than what has been read, so that a few look-ups stay cheap.
const (
	// A stream is a run of reads that each start near the end of the one before.
	streamSlack = 256 << 10
	streamLeast = 2 * blockSize
	streamAhead = 3 * objectSize
	// Scattered reads earn credit, which a miss spends on the bytes after it.
	creditLimit = 2 * objectSize
)

func (s *source) earn(read int64) {
	if s.credit.Load() < creditLimit {
		s.credit.Add(read)
	}
}

func (s *source) spend(useful int64) int64 {
	amount := min(s.credit.Load(), useful)
	if amount < blockSize {
		return 0
	}
	s.credit.Add(-amount)
	return amount
}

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
func (s *streams) note(offset, length int64) (from, to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var found *stream
	oldest := &s.all[0]
	for i := range s.all {
		candidate := &s.all[i]
		if candidate.read > 0 && offset >= candidate.position-streamSlack && offset <= max(candidate.position+streamSlack, candidate.fetched) {
			found = candidate
			break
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
	// Reading the same bytes again is no sign that the next are wanted.
	found.read += max(0, min(length, end-found.position))
	found.position, found.lastUsed = max(found.position, end), s.clock
	window := min(found.read, streamAhead)
	from, to = max(found.fetched, offset), found.position+window
	if window >= objectSize {
		to -= to % objectSize // whole objects, one request each
	} else if window < streamLeast || to-from < window/2 {
		return 0, 0
	}
	found.fetched = max(found.fetched, to)
	return from, to
}
