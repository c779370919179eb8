package sorted

import (
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/tree"
)

// Usage counts the keys and their bytes. It looks each changed key up in the table.
func (s *Segment) Usage() (tree.Usage, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.usage()
}

// usage needs s.writing.
func (s *Segment) usage() (tree.Usage, error) {
	if err := s.beginRead(); err != nil {
		return tree.Usage{}, err
	}
	defer s.mu.RUnlock()
	table, delta := s.gen.Table, s.gen.Delta
	usage := tree.Usage{Files: table.Keys, ContentBytes: table.ValueBytes, LiveBytes: table.Size, IndexBytes: s.gen.DerivedBytes()}
	count := func(r *sortedfile.Record, sign int64) {
		usage.Files += sign
		usage.ContentBytes += sign * r.Size
		usage.LiveBytes += sign * r.StoredSize()
	}
	for _, changed := range s.cache.records {
		if !changed.Deleted() {
			count(changed, 1)
		}
		err := s.gen.Find(changed.Key, func(old *sortedfile.Record) error {
			count(old, -1)
			return nil
		})
		if err != nil {
			return usage, err
		}
	}
	usage.DeadBytes, usage.UnsyncedBytes = max(0, table.Size+delta.Bytes()-usage.LiveBytes), delta.Unsynced()
	if delta.Failure != nil {
		usage.Failure = delta.Failure.Error()
	}
	return usage, nil
}
