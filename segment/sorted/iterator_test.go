package sorted

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
)

// reads takes the pairs that an iterator must give next, such as "a=25 c=40".
func reads(t *testing.T, it *Iterator, pairs string) {
	t.Helper()
	for want := range strings.FieldsSeq(pairs) {
		more := it.Next()
		value, err := it.Value()
		if got := string(it.Key()) + "=" + string(value); !more || err != nil || got != want {
			t.Fatalf("read %s (%t, %v), want %s", got, more, err, want)
		}
	}
}

func ends(t *testing.T, it *Iterator, want error) {
	t.Helper()
	for range 2 {
		if it.Next() || !errors.Is(it.Err(), want) {
			t.Fatalf("read %q (%v), want the end with %v", it.Key(), it.Err(), want)
		}
	}
}

// startCase has a, b and c in the table; a change to a, a new e and a tombstone for
// b in the delta file; and an iterator that has read a.
func startCase(t *testing.T, compactAtKeys int) (*Segment, *Iterator) {
	options := writing
	options.CompactAtKeys = compactAtKeys
	s := open(t, newDir(t), options)
	put(t, s, "a", "20", "b", "30", "c", "40")
	check(t, s.Compact(t.Context()))
	put(t, s, "a", "25", "e", "28")
	check(t, s.Delete([]byte("b")))
	it := s.Iterate(nil)
	reads(t, it, "a=25")
	return s, it
}

func TestCase1ReadMergesTableAndChanges(t *testing.T) {
	_, it := startCase(t, 0)
	reads(t, it, "c=40 e=28")
	ends(t, it, nil)
}

func TestCase2ChangeIsSeen(t *testing.T) {
	s, it := startCase(t, 0)
	put(t, s, "c", "10")
	reads(t, it, "c=10 e=28")
	ends(t, it, nil)
}

func TestCase3AddedKeyIsNotSeen(t *testing.T) {
	s, it := startCase(t, 0)
	put(t, s, "d", "10")
	reads(t, it, "c=40 e=28")
	ends(t, it, nil)
	reads(t, s.Iterate([]byte("b")), "c=40 d=10 e=28")
}

func TestCase4DeletedKeyIsPassedOver(t *testing.T) {
	s, it := startCase(t, 0)
	check(t, s.Delete([]byte("c")))
	reads(t, it, "e=28")
	ends(t, it, nil)
}

func TestCase5CompactionEndsTheIterator(t *testing.T) {
	s, it := startCase(t, 4)
	put(t, s, "c", "10")
	ends(t, it, ErrInterrupted)
	expect(t, s, contents{"a": "25", "c": "10", "e": "28"})
}

func TestIteratorFollowsPutsUntilOneCompacts(t *testing.T) {
	s := open(t, newDir(t), writing)
	put(t, s, "A", "1", "B", "1", "C", "1")
	it := s.Iterate(nil)
	reads(t, it, "A=1")
	put(t, s, "B", "2", "C", "2")
	reads(t, it, "B=2")
	s.options.CompactAtBytes = s.gen.Delta.Bytes() + 1
	put(t, s, "C", "3")
	ends(t, it, ErrInterrupted)
	expect(t, s, contents{"A": "1", "B": "2", "C": "3"})
}

func TestOpeningABulkWriterEndsIterators(t *testing.T) {
	s, it := startCase(t, 0)
	bulk, err := s.BulkWriter()
	check(t, err)
	ends(t, it, ErrInterrupted)

	check(t, bulk.Put([]byte("c"), []byte("1")))
	it = s.Iterate(nil)
	reads(t, it, "a=25 c=40")
	check(t, bulk.Commit(t.Context()))
	ends(t, it, ErrInterrupted)
}

func TestClosingEndsIterators(t *testing.T) {
	s, it := startCase(t, 0)
	check(t, s.Close())
	ends(t, it, fs.ErrClosed)
	ends(t, s.Iterate(nil), fs.ErrClosed)
}

func TestDroppingCachesLeavesIteratorsAlone(t *testing.T) {
	s, it := startCase(t, 0)
	put(t, s, "c", "10")
	s.DropCaches()
	reads(t, it, "c=10 e=28")
	ends(t, it, nil)
}

func TestScanGoesOnAcrossCompactions(t *testing.T) {
	s := open(t, newDir(t), writing)
	load(t, s, 500)
	seen := 0
	check(t, s.Scan(nil, func(it *Iterator) bool {
		if string(it.Key()) != numbered(2*seen) {
			t.Fatalf("key %d is %q", seen, it.Key())
		}
		if seen++; seen%100 == 0 {
			check(t, s.Compact(t.Context()))
		}
		return true
	}))
	if seen != 500 {
		t.Errorf("saw %d keys of 500", seen)
	}
}
