package flattree

import (
	"io"
	"iter"
	"sync"

	"github.com/seqfs/seqfs/archive"
	"github.com/seqfs/seqfs/kvseq"
)

// OpenKvseq opens a kvseq as a tree. warn, unless nil, is told of damage.
func OpenKvseq(path string, options kvseq.Options, warn func(error)) (*Tree, error) {
	file, err := kvseq.Open(path, options)
	if err != nil {
		return nil, err
	}
	return newTree(path, kvseqSource{file}, warn)
}

// OpenArchive opens an archive as a tree. warn, unless nil, is told of damage.
func OpenArchive(path string, warn func(error)) (*Tree, error) {
	opened, err := archive.Open(path, archive.Options{})
	if err != nil {
		return nil, err
	}
	return newTree(path, &archiveSource{Archive: opened}, warn)
}

func convert[T any](all iter.Seq2[T, error], recordOf func(T) record) iter.Seq2[record, error] {
	return func(yield func(record, error) bool) {
		all(func(item T, err error) bool { return yield(recordOf(item), err) })
	}
}

type kvseqSource struct{ *kvseq.File }

func recordOfEntry(e kvseq.Entry) record {
	return record{
		at: int64(e.Pointer), next: int64(e.Next), key: string(e.Key),
		size: e.Size, stored: int64(e.Next - e.Pointer), deleted: e.Deleted,
	}
}

func (s kvseqSource) records(from int64) iter.Seq2[record, error] {
	return convert(s.Entries(kvseq.Pointer(from)), recordOfEntry)
}

func (s kvseqSource) at(offset int64) (record, error) {
	entry, err := s.At(kvseq.Pointer(offset))
	return recordOfEntry(entry), missing(err, kvseq.ErrNotFound)
}

func (s kvseqSource) contents(offset int64) (io.ReaderAt, error) {
	entry, err := s.At(kvseq.Pointer(offset))
	return entry, missing(err, kvseq.ErrNotFound)
}

func (s kvseqSource) refresh() (state, error) {
	err := s.Refresh()
	stats := s.Stats()
	return state{end: int64(stats.End), edits: stats.Edits, count: stats.Entries}, err
}

type archiveSource struct {
	*archive.Archive

	mu sync.Mutex
	// open keeps the elements last read, each with up to 1 MiB that it has unpacked.
	open [16]struct {
		offset   int64
		contents io.ReaderAt
	}
	turn int
}

func recordOfElement(e archive.Element) record {
	return record{at: e.Offset, next: e.Next, key: e.Name, size: e.Size, stored: e.StoredSize, time: e.Time}
}

func (s *archiveSource) records(from int64) iter.Seq2[record, error] {
	return convert(s.Elements(from), recordOfElement)
}

func (s *archiveSource) at(offset int64) (record, error) {
	element, err := s.At(offset)
	return recordOfElement(element), missing(err, archive.ErrNotFound)
}

func (s *archiveSource) contents(offset int64) (io.ReaderAt, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, open := range s.open {
		if open.offset == offset && open.contents != nil {
			return open.contents, nil
		}
	}
	element, err := s.At(offset)
	if err != nil {
		return nil, missing(err, archive.ErrNotFound)
	}
	s.turn = (s.turn + 1) % len(s.open)
	s.open[s.turn].offset, s.open[s.turn].contents = offset, element.Open()
	return s.open[s.turn].contents, nil
}

func (s *archiveSource) refresh() (state, error) {
	err := s.Refresh()
	return state{end: s.Stats().End}, err
}
