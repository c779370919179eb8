package sorted

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/segfile/readcount"
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

func randomKey(random *rand.Rand) string {
	odd := []string{"", "\x00", "\xff\xff", "a/b", "key", strings.Repeat("k", 300), strings.Repeat("k", MaxKey)}
	if n := random.IntN(150); n < len(odd) {
		return odd[n]
	}
	return numbered(random.IntN(80))
}

// Random work gives what a map gives: to the writer, to a reader beside it, and to an open iterator.
func TestModel(t *testing.T) {
	for seed := range seeds(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random, dir, model := rand.New(rand.NewPCG(seed, 1)), newDir(t), contents{}
			options := writing
			options.CompactAtKeys = 10 + random.IntN(60)
			s := open(t, dir, options)
			reader := open(t, dir, Options{})
			var it *Iterator
			var ahead []string
			var startedIn int64
			for range 600 {
				key := randomKey(random)
				switch n := random.IntN(100); {
				case n < 45:
					model[key] = randomValue(random)
					put(t, s, key, model[key])
				case n < 60:
					delete(model, key)
					check(t, s.Delete([]byte(key)))
				case n < 62:
					s.DropCaches()
					reader.DropCaches()
				case n < 63:
					check(t, s.Close())
					s, it = open(t, dir, options), nil
				case n < 64:
					bulkLoad(t, s, random, model)
					it = nil
				case n < 66:
					expect(t, reader, model)
				case it == nil:
					it, startedIn = s.Iterate([]byte(key)), s.gen.Number
					ahead = slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(other string) bool { return other < key })
				default:
					for len(ahead) > 0 && !has(model, ahead[0]) {
						ahead = ahead[1:]
					}
					if s.gen.Number != startedIn {
						ends(t, it, ErrInterrupted)
						it = nil
					} else if len(ahead) == 0 {
						ends(t, it, nil)
						it = nil
					} else {
						it.Next()
						if value, err := it.Value(); err != nil || string(it.Key()) != ahead[0] || string(value) != model[ahead[0]] {
							t.Fatalf("read %.20q=%.20q (%v), want %.20q=%.20q", it.Key(), value, err, ahead[0], model[ahead[0]])
						}
						ahead = ahead[1:]
					}
				}
				for _, through := range []*Segment{s, reader} {
					if got, err := through.Get([]byte(key)); string(got) != model[key] || errors.Is(err, ErrNotFound) == has(model, key) {
						t.Fatalf("Get(%.20q) = %.20q, %v; want %.20q", key, got, err, model[key])
					}
				}
			}
			expect(t, s, model)
			var size int64
			for _, value := range model {
				size += int64(len(value))
			}
			if usage, err := s.Usage(); err != nil || usage.Files != int64(len(model)) || usage.ContentBytes != size {
				t.Errorf("usage is %+v (%v), want %d keys with %d bytes", usage, err, len(model), size)
			}
			check(t, checkSound(t, dir))
		})
	}
}

func has(model contents, key string) bool {
	_, ok := model[key]
	return ok
}

func bulkLoad(t *testing.T, s *Segment, random *rand.Rand, model contents) {
	bulk, err := s.BulkWriter()
	check(t, err)
	added := contents{}
	var reused []byte
	for i := random.IntN(9); i < 90; i += 1 + random.IntN(9) {
		added[numbered(i)] = randomValue(random)
		reused = append(reused[:0], added[numbered(i)]...)
		check(t, bulk.Put([]byte(numbered(i)), reused))
	}
	if random.IntN(3) > 0 {
		check(t, bulk.Commit(t.Context()))
		maps.Copy(model, added)
	}
	check(t, bulk.Close())
}

// Keys of every length from a tiny alphabet share long starts, which the index must tell apart.
func TestSeekAmongKeysThatAreAlike(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	for _, prefix := range []string{"", "a long start/"} {
		alike := func() string {
			key := []byte(prefix + strings.Repeat("\x00", 7*random.IntN(2)))
			for range random.IntN(9) {
				key = append(key, "\x00a\xff"[random.IntN(3)])
			}
			return string(key)
		}
		s, model := open(t, newDir(t), writing), contents{}
		for range 800 {
			key := alike()
			model[key] = strings.Repeat("v", 300)
			put(t, s, key, model[key])
		}
		check(t, s.Compact(t.Context()))
		expect(t, s, model)
		keys := slices.Sorted(maps.Keys(model))
		for range 800 {
			start := alike()
			start = start[:random.IntN(len(start)+1)] + []string{"", "z"}[random.IntN(2)]
			at, _ := slices.BinarySearch(keys, start)
			if it := s.Iterate([]byte(start)); it.Next() != (at < len(keys)) || at < len(keys) && string(it.Key()) != keys[at] {
				t.Fatalf("from %q the first key is %q", start, it.Key())
			}
		}
	}
}

func TestEachCacheIsLoadedWhenNeededAndCanBeDropped(t *testing.T) {
	dir := newDir(t)
	writer := open(t, dir, writing)
	load(t, writer, 1000)
	put(t, writer, "changed", "1")
	s := open(t, dir, Options{})
	loaded := func(when, want string) {
		t.Helper()
		index, bloom := s.gen.Loaded()
		if got := fmt.Sprint(s.cache != nil, bloom, index); got != want {
			t.Errorf("%s, the delta cache, filter and index are loaded: %s; want %s", when, got, want)
		}
	}
	for range 2 {
		loaded("at first", "false false false")
		for _, step := range [][2]string{{"changed", "true false false"}, {"absent", "true true false"}, {numbered(500), "true true true"}} {
			if held, err := s.Has([]byte(step[0])); err != nil || held == (step[0] == "absent") {
				t.Errorf("Has(%s) = %t, %v", step[0], held, err)
			}
			loaded("after a look for "+step[0], step[1])
		}
		s.DropCaches()
	}
}

func TestGetReadsOneBlockAndAbsentKeysHardlyAny(t *testing.T) {
	const keys = 20_000
	dir := newDir(t)
	load(t, open(t, dir, writing), keys)
	table := readcount.Of(dir, sortedfile.TableName)
	defer table.Close()
	s := open(t, table.Path, Options{})
	var reads [2]int64
	for i := range 2 * keys {
		before := table.Reads.Load()
		if held, err := s.Has([]byte(numbered(i))); err != nil || held != (i%2 == 0) {
			t.Fatalf("Has(%s) = %t, %v", numbered(i), held, err)
		}
		reads[i%2] += table.Reads.Load() - before
	}
	if reads[0] != keys || reads[1] > keys/100 {
		t.Errorf("%d present keys took %d reads, and as many absent ones %d", keys, reads[0], reads[1])
	}
}

// A reader that has found the segment idle stops asking the disk, but must not miss the next writer.
func TestReaderSeesEachNewWriter(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "segment")
	check(t, Create(dir))
	for round := range 4 {
		reader := open(t, dir, Options{})
		for range 3 {
			if held, err := reader.Has([]byte(numbered(round))); held || err != nil {
				t.Fatal(held, err)
			}
		}
		writer := open(t, dir, writing)
		if put(t, writer, numbered(round), "new"); round%2 == 1 {
			check(t, writer.Compact(t.Context()))
		}
		check(t, writer.Close())
		if got, err := reader.Get([]byte(numbered(round))); string(got) != "new" {
			t.Errorf("round %d: got %q, %v", round, got, err)
		}
	}
}

func TestReadsBesideAWriterNeverGoBack(t *testing.T) {
	const keys, rounds = 20, 40
	dir := filepath.Join(t.TempDir(), "segment")
	options := writing
	options.CompactAtBytes, options.SyncInterval = 8<<10, 20*time.Millisecond
	s := open(t, dir, options)
	for i := range keys {
		put(t, s, numbered(i), "0")
	}
	ctx, stop := context.WithCancel(t.Context())
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop()
	other := open(t, dir, Options{})
	for _, reader := range []*Segment{s, s, other, other} {
		readers.Go(func() {
			newest := map[string]int{}
			for ; ctx.Err() == nil; reader.DropCaches() {
				seen := 0
				err := reader.Scan(nil, func(it *Iterator) bool {
					value, err := reader.Get(it.Key())
					version, _ := strconv.Atoi(string(value))
					if err != nil || version < newest[string(it.Key())] {
						t.Errorf("%s went from %d to %q (%v)", it.Key(), newest[string(it.Key())], value, err)
					}
					newest[string(it.Key())], seen = version, seen+1
					return true
				})
				if err != nil || seen != keys {
					t.Errorf("a scan saw %d keys (%v)", seen, err)
					return
				}
				time.Sleep(time.Millisecond)
			}
		})
	}
	for n := range keys * rounds {
		put(t, s, numbered(n%keys), strconv.Itoa(n))
	}
}

func TestRefusals(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "segment")
	s := open(t, dir, writing)
	put(t, s, "kept", "1")
	failure := func(_ *Segment, err error) error { return err }
	refused := func(what string, err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("%s: %v, want %v", what, err, want)
		}
	}
	refused("a long key", s.Put(make([]byte, MaxKey+1), nil), syscall.ENAMETOOLONG)
	refused("a long value", s.Put(nil, make([]byte, MaxValue+1)), syscall.EFBIG)
	refused("a reader's put", open(t, dir, Options{}).Put(nil, nil), syscall.EROFS)
	refused("making it twice", Create(filepath.Dir(dir)), fs.ErrExist)
	refused("a missing segment", failure(Open(dir+"-not", Options{})), fs.ErrNotExist)
	refused("another directory", failure(Open(filepath.Dir(dir), Options{Write: true})), tree.ErrForeign)
	_, err := Open(dir, Options{Write: true, LockWait: time.Millisecond})
	if refused("a second writer", err, tree.ErrInUse); !strings.Contains(err.Error(), fmt.Sprint("by process ", os.Getpid(), ";")) {
		t.Errorf("%q does not name the writer", err)
	}

	bulk, err := s.BulkWriter()
	check(t, err)
	check(t, bulk.Put([]byte("b"), nil))
	refused("a key out of order", bulk.Put([]byte("b"), nil), fs.ErrInvalid)
	refused("a put beside a bulk writer", s.Put(nil, nil), tree.ErrInUse)
	check(t, bulk.Close())
	refused("a commit after closing", bulk.Commit(t.Context()), fs.ErrClosed)

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	refused("an interrupted compaction", s.Compact(cancelled), context.Canceled)
	expect(t, s, contents{"kept": "1"})
}

func TestFullDiskPutsCompactionOffAndStillDeletes(t *testing.T) {
	d := crashdisk.New(crashdisk.Options{})
	defer d.Close()
	var warnings []error
	options := writing
	options.CompactAtKeys, options.Warn = 2, func(err error) { warnings = append(warnings, err) }
	s := open(t, d.Path("segment"), options)
	model := load(t, s, 2000)
	d.SetCapacity(d.Used() + 8192)
	if err := s.Put([]byte("large"), bytes.Repeat([]byte("x"), 50_000)); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a put that does not fit: %v", err)
	}
	for i := range 5 {
		check(t, s.Delete([]byte(numbered(2*i))))
		delete(model, numbered(2*i))
	}
	if len(warnings) != 1 || !errors.Is(warnings[0], syscall.ENOSPC) {
		t.Errorf("warned of %v, want one lack of room", warnings)
	}
	expect(t, s, model)
	check(t, s.Close())

	roomy := newDir(t)
	_, err := Compact(t.Context(), d.Path("segment"), maint.Options{To: roomy})
	check(t, err)
	expect(t, open(t, roomy, Options{}), model)
}
