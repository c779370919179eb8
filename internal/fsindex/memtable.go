package fsindex

import "slices"

const (
	chunkRows  = 128
	bucketBits = 13
	// bornHere marks, in X, a row that no older layer has. Deleting it needs no tombstone.
	bornHere = 1 << 63
)

// memtable holds the rows that no run has yet.
type memtable struct {
	tables [TableCount]sortedRows
	names  []byte
	rows   int
}

// sortedRows is a sorted list cut into short chunks, so that inserting is cheap.
// A table of hashes that outgrows one chunk has one for each value of their top bits.
type sortedRows struct {
	chunks [][]Row
	bounds []Key // no key of a chunk is below its bound; unused for hashes
	hashed bool
	spread bool // over the top bits
}

func newMemtable() *memtable {
	m := &memtable{}
	m.tables[Names].hashed = true
	return m
}

// locate returns the place of the first row at or above key, which may be the end of its chunk.
func (s *sortedRows) locate(key Key) (chunk, at int) {
	if s.spread {
		chunk = int(key.A >> (64 - bucketBits))
	} else if chunk = len(s.chunks) - 1; key.Less(s.bounds[chunk]) {
		low := 0
		for chunk-low > 1 {
			if middle := (low + chunk) / 2; key.Less(s.bounds[middle]) {
				chunk = middle
			} else {
				low = middle
			}
		}
		chunk = low
	}
	rows := s.chunks[chunk]
	end := len(rows)
	if end == 0 || rows[end-1].Less(key) {
		return chunk, end
	}
	for at < end {
		if middle := (at + end) / 2; rows[middle].Less(key) {
			at = middle + 1
		} else {
			end = middle
		}
	}
	return chunk, at
}

func (s *sortedRows) get(key Key) (Row, bool) {
	if len(s.chunks) == 0 {
		return Row{}, false
	}
	chunk, at := s.locate(key)
	if rows := s.chunks[chunk]; at < len(rows) && rows[at].Key == key {
		row := rows[at]
		row.X &^= bornHere
		return row, true
	}
	return Row{}, false
}

// put stores a row or a tombstone, and returns the change in the number of rows.
func (s *sortedRows) put(row Row) int {
	if s.chunks == nil {
		s.chunks, s.bounds = make([][]Row, 1), make([]Key, 1)
	} else if s.hashed && !s.spread && len(s.chunks[0]) == chunkRows {
		s.spreadOut()
	}
	chunk, at := s.locate(row.Key)
	rows := s.chunks[chunk]
	if at < len(rows) && rows[at].Key == row.Key {
		if row.X == 0 && rows[at].X&bornHere != 0 {
			s.remove(chunk, at)
			return -1
		}
		row.X |= rows[at].X & bornHere
		rows[at] = row
		return 0
	}
	if len(rows) == chunkRows && !s.hashed {
		s.split(chunk, at, row)
		return 1
	}
	if rows == nil {
		rows = make([]Row, 0, 8)
	}
	rows = append(rows, row)
	if at < len(rows)-1 {
		copy(rows[at+1:], rows[at:])
		rows[at] = row
	}
	s.chunks[chunk] = rows
	return 1
}

func (s *sortedRows) spreadOut() {
	rows := s.chunks[0]
	s.chunks, s.spread = make([][]Row, 1<<bucketBits), true
	for _, row := range rows {
		s.put(row)
	}
}

func (s *sortedRows) remove(chunk, at int) {
	s.chunks[chunk] = slices.Delete(s.chunks[chunk], at, at+1)
	if len(s.chunks[chunk]) == 0 && chunk > 0 && !s.hashed {
		s.chunks = slices.Delete(s.chunks, chunk, chunk+1)
		s.bounds = slices.Delete(s.bounds, chunk, chunk+1)
	}
}

// split makes room in a full chunk. Keys mostly ascend, so a row at the very end
// of the table starts a new chunk and leaves the old one full.
func (s *sortedRows) split(chunk, at int, row Row) {
	left, right := s.chunks[chunk], make([]Row, 0, chunkRows)
	if at == chunkRows && chunk == len(s.chunks)-1 {
		right = append(right, row)
	} else if left, right = left[:chunkRows/2], append(right, left[chunkRows/2:]...); at > len(left) {
		right = slices.Insert(right, at-len(left), row)
	} else {
		left = slices.Insert(left, at, row)
	}
	s.chunks[chunk] = left
	s.chunks = slices.Insert(s.chunks, chunk+1, right)
	s.bounds = slices.Insert(s.bounds, chunk+1, right[0].Key)
}
