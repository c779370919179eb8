package workloads

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/bench/harness"
)

func librarySuite() []harness.Workload {
	peers := []string{pogrebName, bboltName, pebbleName}
	return []harness.Workload{{
		Name:    "library/put",
		Title:   "Put a million 1 KiB files through the library, durably",
		Rounds:  3,
		Setup:   setUpPut,
		Targets: []harness.Target{harness.Beats("put", seqfs, 3, peers...)},
	}, {
		Name:    "library/read",
		Title:   "Get a million 1 KiB files through the library in random order, twice, then scan them",
		Rounds:  3,
		Setup:   setUpGetAndScan,
		Targets: []harness.Target{harness.Beats("get", seqfs, 1, peers...), harness.Beats("scan", seqfs, 1, peers...)},
	}}
}

// keySet holds paths in ascending order, the best case for bbolt and Pebble, both as
// strings and as bytes, so that no side pays for converting them.
type keySet struct {
	count int
	text  string
	bytes []byte
}

const keyLength = len("00000/000")

func newKeySet(count int) keySet {
	all := make([]byte, 0, count*keyLength)
	for i := range count {
		all = fmt.Appendf(all, "%05d/%03d", i/filesPerDirectory, i%filesPerDirectory)
	}
	return keySet{count, string(all), all}
}

func (k keySet) path(i int) string { return k.text[i*keyLength:][:keyLength] }
func (k keySet) key(i int) []byte  { return k.bytes[i*keyLength:][:keyLength:keyLength] }

// tally sums up values met in any order. Hashing them also makes a side that hands
// out a mapping touch the bytes, as a side that copies does.
type tally struct {
	count int
	sum   uint64
}

func (t *tally) add(value []byte) {
	t.count++
	t.sum += xxhash.Sum64(value)
}

func (t tally) String() string { return fmt.Sprintf("%d values, xxhash sum %016x", t.count, t.sum) }

func setUpPut(e *harness.Env) (sides []harness.Side) {
	side := func(name string, put func(*harness.Env, string, keySet), scan func(*harness.Env, string, *tally)) harness.Side {
		return harness.Side{Name: name, OwnProcess: true, Run: func(t *harness.Trial) {
			keys := newKeySet(t.Files)
			t.Time("put", func() {
				put(t.Env, t.Path("db"), keys)
				t.Sync()
			})
			var kept tally
			scan(t.Env, t.Path("db"), &kept)
			t.Did("kept %v", kept)
		}}
	}
	for _, db := range databases {
		sides = append(sides, side(db.name, db.put, func(e *harness.Env, path string, into *tally) { db.open(e, path).scan(into) }))
	}
	return append(sides, side("one plain write", putPlainly, scanPlainly))
}

// putPlainly writes the values end to end: no store can be faster.
func putPlainly(e *harness.Env, path string, keys keySet) {
	file := closeAtEnd(e, harness.Must(os.Create(path)))
	buffered := bufio.NewWriterSize(file, harness.MiB)
	for i := range keys.count {
		harness.Must(buffered.Write(contents(i, kibFile)))
	}
	e.Check(buffered.Flush())
	e.Check(file.Sync())
}

func scanPlainly(e *harness.Env, path string, into *tally) {
	buffered := bufio.NewReaderSize(closeAtEnd(e, harness.Must(os.Open(path))), harness.MiB)
	for value := make([]byte, kibFile); ; into.add(value) {
		_, err := io.ReadFull(buffered, value)
		if err == io.EOF {
			return
		}
		e.Check(err)
	}
}

func setUpGetAndScan(e *harness.Env) (sides []harness.Side) {
	for _, db := range databases {
		path := e.Fixture(fmt.Sprintf("library-%d.%s", e.Files, db.name), func(path string) { db.put(e, path, newKeySet(e.Files)) })
		sides = append(sides, harness.Side{Name: db.name, OwnProcess: true, Run: func(t *harness.Trial) {
			keys, order := newKeySet(t.Files), rand.New(rand.NewPCG(3, 3)).Perm(t.Files)
			t.Warm(path)
			opened := db.open(t.Env, path)
			var got, gotAgain, scanned tally
			getAll := func(into *tally) {
				for _, i := range order {
					opened.get(keys, i, into)
				}
			}
			t.Time("get", func() { getAll(&got) })
			t.Time("get again", func() { getAll(&gotAgain) })
			t.Time("scan", func() { opened.scan(&scanned) })
			if gotAgain != got || scanned != got {
				t.Failf("got %v, then %v, and scanned %v", got, gotAgain, scanned)
			}
			t.Did("read %v", got)
		}})
	}
	return sides
}
