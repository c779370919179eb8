package sorted

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
)

// writing leaves all syncing to the test.
var writing = Options{Write: true, Create: true, SyncInterval: time.Hour}

// contents is what a segment should hold.
type contents map[string]string

func (c contents) String() string {
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(c)) {
		fmt.Fprintf(&text, "%.12q=%.8q(%d) ", key, c[key], len(c[key]))
	}
	return text.String()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// seeds is quick unless SEQFS_CRASH_SEEDS asks for a longer run.
func seeds(quick uint64) uint64 {
	asked, _ := strconv.ParseUint(os.Getenv("SEQFS_CRASH_SEEDS"), 10, 64)
	return max(quick, asked)
}

// newDir is a path in memory, where syncing costs nothing.
func newDir(t testing.TB) string {
	d := crashdisk.New(crashdisk.Options{})
	t.Cleanup(d.Close)
	return d.Path("segment")
}

func open(t testing.TB, dir string, options Options) *Segment {
	t.Helper()
	s, err := Open(dir, options)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func put(t testing.TB, s *Segment, keysAndValues ...string) {
	t.Helper()
	for pair := range slices.Chunk(keysAndValues, 2) {
		check(t, s.Put([]byte(pair[0]), []byte(pair[1])))
	}
}

func numbered(i int) string { return fmt.Sprintf("key%06d", i) }

// load puts the even-numbered keys below 2*count into the table.
func load(t testing.TB, s *Segment, count int) contents {
	t.Helper()
	bulk, err := s.BulkWriter()
	check(t, err)
	loaded := contents{}
	for i := range count {
		key := numbered(2 * i)
		loaded[key] = "value of " + key
		check(t, bulk.Put([]byte(key), []byte(loaded[key])))
	}
	check(t, bulk.Commit(t.Context()))
	return loaded
}

// randomValue is mostly small, and at times lies apart from its key or spans chunks.
func randomValue(random *rand.Rand) string {
	size := []int{0, 9, 9, 9, 200, 200, 700, 2048, 2049, 33_000}[random.IntN(10)]
	return strings.Repeat(fmt.Sprintf("%07x", random.Uint32N(1<<28)), size/7+1)[:size]
}

// readAll scans a segment, and makes sure that Get agrees.
func readAll(s *Segment) (contents, error) {
	all, last := contents{}, ""
	it := s.Iterate(nil)
	for it.Next() {
		value, err := it.Value()
		if err != nil {
			return nil, err
		}
		got, err := s.Get(it.Key())
		if err != nil {
			return nil, err
		}
		if string(got) != string(value) || it.Size() != int64(len(value)) || len(all) > 0 && string(it.Key()) <= last {
			return nil, fmt.Errorf("after %q the scan gives %q=%.20q, and Get %.20q", last, it.Key(), value, got)
		}
		last = string(it.Key())
		all[last] = string(value)
	}
	return all, it.Err()
}

func readDir(dir string) (contents, error) {
	s, err := Open(dir, Options{})
	if err != nil {
		return nil, err
	}
	all, err := readAll(s)
	return all, errors.Join(err, s.Close())
}

func expect(t testing.TB, s *Segment, want contents) {
	t.Helper()
	got, err := readAll(s)
	if check(t, err); !maps.Equal(got, want) {
		t.Fatalf("the segment holds\n%v\nwant\n%v", got, want)
	}
}

func checkSound(t testing.TB, dir string) error {
	report, err := Check(t.Context(), dir, maint.Options{Accurate: true})
	if err == nil && report.Damaged() {
		err = fmt.Errorf("check finds %+v", report.Findings)
	}
	return err
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	raw, err := disk.ReadFile(path, 1<<30)
	check(t, err)
	return raw
}
