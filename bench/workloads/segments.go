package workloads

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/internal/segfile/readcount"
	"github.com/seqfs/seqfs/segment/sorted"
)

const (
	// Pebble uses no filters on its last level, so neither shape is its fastest at everything.
	compactedPebble = "Pebble, compacted"
	getPresent      = "get present"
	getAbsent       = "get absent"
	absentReads     = "reads per 10,000 absent keys"
)

func segmentSuite() []harness.Workload {
	return []harness.Workload{{
		Name:    "bundle/export",
		Title:   "Export the Go distribution as a bundle, until durable",
		Rounds:  5,
		Setup:   setUpBundleExport,
		Targets: []harness.Target{harness.Beats("export", seqfs, 1, mksquashfs)},
	}, {
		Name:    "bundle/combine",
		Title:   "Combine the Go distribution from eight bundles, until durable",
		Rounds:  5,
		Setup:   setUpCombine,
		Targets: []harness.Target{harness.Within("combine", seqfs, 1.5, "cat")},
	}, {
		Name:   "bundle/read",
		Title:  "Read the Go distribution from a mounted bundle with find, tar and cat",
		Rounds: 3,
		Setup: func(e *harness.Env) []harness.Side {
			s := newSample(e, e.Tree)
			return []harness.Side{bundleReader(s, "none"), squashfuseReader(s, s.squashfs())}
		},
		Targets: treeReaderTargets(seqfs),
	}, {
		Name:   "bundle/cold",
		Title:  "Read the Go distribution from a mounted bundle with tar, with all caches dropped",
		Rounds: 3,
		Setup: func(e *harness.Env) []harness.Side {
			s := newSample(e, e.Tree)
			return []harness.Side{coldReader(seqfs, seqfsMounter(s.bundle("none"))), coldReader(plainFiles, plainMounter(s.root))}
		},
		Targets: []harness.Target{harness.Beats(firstTar, seqfs, 1, plainFiles)},
	}, {
		Name:   "bundle/zstd",
		Title:  "Size and reading of the Go distribution as a zstd bundle, beside a squashfs at level 3",
		Rounds: 2,
		Setup: func(e *harness.Env) []harness.Side {
			s := newSample(e, e.Tree)
			image := s.squashfsZstd()
			return []harness.Side{withSize(bundleReader(s, "zstd"), s.bundle("zstd")), withSize(squashfuseReader(s, image), image)}
		},
		Targets: compressedTargets(),
	}, {
		Name:   "sorted/read",
		Title:  "Get a million keys with 100-byte values in random order, and as many absent ones; then scan them",
		Rounds: 3,
		Setup:  setUpSortedRead,
		Targets: []harness.Target{
			harness.Beats(getPresent, seqfs, 1, pebbleName, compactedPebble),
			harness.Beats(getAbsent, seqfs, 1, pebbleName, compactedPebble),
			harness.Beats("scan", seqfs, 1, pebbleName, compactedPebble),
			harness.AtMost(harness.Memory, seqfs, 128*harness.MiB),
			harness.AtMost(absentReads, seqfs, 100),
		},
	}}
}

func bundlesIn(folder string) []string {
	return harness.Must(filepath.Glob(filepath.Join(folder, "*.bundle")))
}

// bundle returns one bundle of the tree, compressed with "none" or "zstd".
func (s sample) bundle(compress string) string {
	return bundlesIn(s.env.Fixture(s.name+"."+compress+".bundles", func(folder string) {
		s.env.Run("fct", "bundle", "export", "--compress", compress, s.root, folder)
	}))[0]
}

func bundleReader(s sample, compress string) harness.Side {
	return treeReader(seqfs, s, s.bundle(compress), seqfsMounter(s.bundle(compress)))
}

func setUpBundleExport(e *harness.Env) []harness.Side {
	s := newSample(e, e.Tree)
	side := func(name string, export func(t *harness.Trial, to string), mount func(string) mounter) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Warm(s.root)
			t.Time("export", func() {
				export(t, t.Path("out"))
				t.Sync()
			})
			files, bytes := t.Measure(mount(t.Path("out"))(t.Env).Dir)
			t.Did("kept %d files of %d bytes", files, bytes)
		}}
	}
	return []harness.Side{
		side(seqfs, func(t *harness.Trial, to string) { t.Run("fct", "bundle", "export", s.root, to) },
			func(folder string) mounter { return seqfsMounter(folder) }),
		side(mksquashfs, func(t *harness.Trial, to string) { t.Run(mksquashfs, mksquashfsPlain(s.root, to)...) }, squashfuseMounter),
	}
}

func setUpCombine(e *harness.Env) []harness.Side {
	s := newSample(e, e.Tree)
	parts := bundlesIn(e.Fixture(s.name+".parts.bundles", func(folder string) {
		_, bytes := e.Measure(s.root)
		e.Run("fct", "bundle", "export", "--max-size", fmt.Sprint(bytes*2/15), s.root, folder)
	}))
	_, contentBytes := e.Measure(s.root)
	side := func(name string, join func(t *harness.Trial, to string)) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Warm(parts...)
			t.Time("combine", func() {
				join(t, t.Path("out"))
				t.Sync()
			})
			files, bytes := t.Measure(t.Path("out"))
			t.Did("wrote %d file, with room for all contents: %t", files, bytes > contentBytes)
		}}
	}
	return []harness.Side{
		side(seqfs, func(t *harness.Trial, to string) {
			t.Run("fct", slices.Concat([]string{"bundle", "combine", "--output", to}, parts)...)
		}),
		side("cat", func(t *harness.Trial, to string) {
			cat := t.Command("cat", parts...)
			cat.Stdout = closeAtEnd(t.Env, harness.Must(os.Create(to)))
			t.Start(cat).Wait()
		}),
	}
}

// sortedReader reads one store. get reports whether the key is there.
type sortedReader struct {
	get  func(key []byte, into *tally) bool
	scan func(into *tally)
}

// The even keys of a set are stored, so that each absent one lies between two that are.
func setUpSortedRead(e *harness.Env) []harness.Side {
	side := func(name string, fill func(*harness.Env, string, keySet), open func(*harness.Env, string) sortedReader) harness.Side {
		path := e.Fixture(fmt.Sprintf("sorted-%d.%s", e.Files, name), func(path string) { fill(e, path, newKeySet(2*e.Files)) })
		return harness.Side{Name: name, OwnProcess: true, Run: func(t *harness.Trial) {
			keys, order := newKeySet(2*t.Files), rand.New(rand.NewPCG(3, 3)).Perm(t.Files)
			keys.text = "" // unused here, and it would count as the store's memory
			runtime.GC()
			t.Warm(path)
			opened := open(t.Env, path)
			var got, scanned tally
			getAll := func(odd int) {
				for _, i := range order {
					if opened.get(keys.key(2*i+odd), &got) != (odd == 0) {
						t.Failf("wrong answer for the key %s", keys.key(2*i+odd))
					}
				}
			}
			t.Time(getPresent, func() { getAll(0) })
			t.Time(getAbsent, func() { getAll(1) })
			if t.Time("scan", func() { opened.scan(&scanned) }); scanned != got {
				t.Failf("got %v, and scanned %v", got, scanned)
			}
			if t.Did("read %v", got); name == seqfs {
				table := readcount.Of(path, "sorted.table")
				defer table.Close()
				opened = open(t.Env, table.Path)
				table.Reads.Store(0)
				getAll(1)
				t.Record(absentReads, harness.Count, 10_000*float64(table.Reads.Load())/float64(t.Files))
			}
		}}
	}
	return []harness.Side{
		side(seqfs, fillSorted, openSorted),
		side(pebbleName, pebbleFiller(false), openSortedPebble),
		side(compactedPebble, pebbleFiller(true), openSortedPebble),
	}
}

func fillSorted(e *harness.Env, dir string, keys keySet) {
	segment := harness.Must(sorted.Open(dir, sorted.Options{Write: true, Create: true}))
	defer func() { e.Check(segment.Close()) }()
	bulk := harness.Must(segment.BulkWriter())
	for i := 0; i < keys.count; i += 2 {
		e.Check(bulk.Put(keys.key(i), contents(i, smallFile)))
	}
	e.Check(bulk.Commit(e.Context()))
}

func openSorted(e *harness.Env, dir string) sortedReader {
	segment := closeAtEnd(e, harness.Must(sorted.Open(dir, sorted.Options{})))
	return sortedReader{
		get: func(key []byte, into *tally) bool {
			value, err := segment.Get(key)
			if errors.Is(err, sorted.ErrNotFound) {
				return false
			}
			into.add(harness.Must(value, err))
			return true
		},
		scan: func(into *tally) {
			items := segment.Iterate(nil)
			for items.Next() {
				into.add(harness.Must(items.Value()))
			}
			e.Check(items.Err())
		},
	}
}

func pebbleFiller(compact bool) func(*harness.Env, string, keySet) {
	return func(e *harness.Env, dir string, keys keySet) {
		options := fastPebble()
		options.DisableAutomaticCompactions = true
		db := harness.Must(pebble.Open(dir, options))
		defer func() { e.Check(db.Close()) }()
		for i := 0; i < keys.count; i += 2 {
			e.Check(db.Set(keys.key(i), contents(i, smallFile), pebble.NoSync))
		}
		if e.Check(db.Flush()); compact {
			e.Check(db.Compact(e.Context(), keys.key(0), keys.key(keys.count-1), true))
		}
	}
}

func openSortedPebble(e *harness.Env, dir string) sortedReader {
	options := fastPebble()
	options.ReadOnly = true
	db := closeAtEnd(e, harness.Must(pebble.Open(dir, options)))
	return sortedReader{
		get: func(key []byte, into *tally) bool {
			value, closer, err := db.Get(key)
			if errors.Is(err, pebble.ErrNotFound) {
				return false
			}
			into.add(harness.Must(value, err))
			return closer.Close() == nil
		},
		scan: func(into *tally) { scanPebble(e, db, into) },
	}
}
