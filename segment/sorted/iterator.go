package sorted

import (
	"bytes"
	"errors"

	"github.com/seqfs/seqfs/internal/sortedfile"
)

// ErrInterrupted ends an iterator whose segment was compacted, or given a bulk
// writer, before the data ran out. To go on, iterate again from the last key.
var ErrInterrupted = errors.New("the segment was rewritten during the iteration")

// merger yields the living records of a table under a set of changes, in order.
type merger struct {
	table   *sortedfile.Cursor
	changed []*sortedfile.Record
	waiting bool // the table's record has not been yielded yet
	ended   bool // the table has
}

// next returns nil at the end. The record is valid until the next call.
func (m *merger) next() (*sortedfile.Record, error) {
	for {
		if !m.waiting && !m.ended {
			more, err := m.table.Next()
			if err != nil {
				return nil, err
			}
			m.waiting, m.ended = more, !more
		}
		order := 1
		switch {
		case len(m.changed) == 0 && m.ended:
			return nil, nil
		case m.ended:
			order = -1
		case len(m.changed) > 0:
			order = bytes.Compare(m.changed[0].Key, m.table.Record.Key)
		}
		if m.waiting = order < 0; order > 0 {
			return &m.table.Record, nil
		}
		r := m.changed[0]
		if m.changed = m.changed[1:]; !r.Deleted() {
			return r, nil
		}
	}
}

// Iterator steps through the keys that a segment had when it was made, in order.
// It gives each key's latest value, and passes over those deleted since; keys added
// since are not seen. Use it from one goroutine. It needs no closing.
type Iterator struct {
	segment        *Segment
	merger         merger
	start          []byte
	epoch, changes uint64
	record         *sortedfile.Record
	value          []byte
	err            error
	ended          bool
}

// Iterate starts before the first key that is not below start.
func (s *Segment) Iterate(start []byte) *Iterator {
	it := &Iterator{segment: s, start: bytes.Clone(start)}
	if it.err = s.beginRead(); it.err == nil {
		defer s.mu.RUnlock()
		it.epoch, it.changes = s.epoch.Load(), s.changes.Load()
		it.merger.changed = s.cache.from(start)
		it.merger.table, it.err = s.gen.Seek(start)
	}
	return it
}

// Next moves to the next key, and reports whether there is one. When there is
// none, [Iterator.Err] tells the end of the data from a failure.
func (it *Iterator) Next() bool {
	s := it.segment
	for it.record = nil; it.err == nil && !it.ended; {
		r, err := it.merger.next()
		if r != nil && it.start != nil {
			if bytes.Compare(r.Key, it.start) < 0 {
				continue
			}
			it.start = nil
		}
		if r != nil && s.changes.Load() != it.changes {
			r, err = it.latest(r)
		}
		if it.err, it.ended = it.explain(err), r == nil; it.err == nil && r != nil && !r.Deleted() {
			it.record = r
			return true
		}
	}
	return false
}

func (it *Iterator) latest(r *sortedfile.Record) (*sortedfile.Record, error) {
	s := it.segment
	if err := s.beginRead(); err != nil {
		return nil, err
	}
	defer s.mu.RUnlock()
	if changed := s.cache.records[string(r.Key)]; changed != nil {
		return changed, nil
	}
	return r, nil
}

// explain puts an interruption before whatever came of reading files that are gone.
func (it *Iterator) explain(err error) error {
	s := it.segment
	if s.epoch.Load() == it.epoch {
		return err
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return s.closedError()
	}
	return ErrInterrupted
}

// Key returns the key that Next has reached. It is valid until the next call of
// Next, and must not be changed.
func (it *Iterator) Key() []byte {
	if it.record == nil {
		return nil
	}
	return it.record.Key
}

// Size returns the length of the value, without reading it.
func (it *Iterator) Size() int64 {
	if it.record == nil {
		return 0
	}
	return it.record.Size
}

// Value returns the key's value, on the terms of [Iterator.Key].
func (it *Iterator) Value() ([]byte, error) {
	r := it.record
	if r == nil {
		return nil, it.err
	} else if r.InMemory() {
		return r.Value, nil
	}
	if int64(cap(it.value)) < r.Size {
		it.value = make([]byte, r.Size)
	}
	if _, err := r.ReadAt(it.value[:r.Size], 0); err != nil {
		return nil, it.explain(err)
	}
	return it.value[:r.Size], nil
}

// Err returns nil at the end of the data, and else what ended the iteration, such
// as [ErrInterrupted].
func (it *Iterator) Err() error { return it.err }

// Scan calls visit for each key from start on, until that returns false. Unlike an
// iterator it goes on across compactions, so it sees every key that is there all the
// while. If reading a value is interrupted, visit may fall back on [Segment.Get].
func (s *Segment) Scan(start []byte, visit func(*Iterator) bool) error {
	start = bytes.Clone(start)
	for {
		it := s.Iterate(start)
		for it.Next() {
			if start = append(append(start[:0], it.Key()...), 0); !visit(it) {
				return nil
			}
		}
		if !errors.Is(it.Err(), ErrInterrupted) {
			return it.Err()
		}
	}
}
