package workloads

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/seqfs/seqfs/bench/harness"
)

// The sides of the scale suite: stores of Config.Files and Config.ManyFiles.
const (
	large     = "large store"
	veryLarge = "very large store"
)

const (
	firstByte     = "mount to first byte"
	mountLookUp   = "look-up on a mount"
	libraryLookUp = "look-up in the library"
	overhead      = "overhead per file"
)

func scaleSuite() (suite []harness.Workload) {
	for _, l := range []layout{inTree, inOneDirectory} {
		where := map[string]string{inTree.name: "in a tree", inOneDirectory.name: "in one directory"}[l.name]
		suite = append(suite, harness.Workload{
			Name:   "scale/read/" + l.name,
			Title:  "Mount from a cold cache, then look up random files, " + where,
			Rounds: 3,
			Setup:  atBothSizes(l, readAtScale),
			Targets: append(atMostOnBoth(map[string]float64{firstByte: 0.25, overhead: 160}),
				harness.Within(mountLookUp, veryLarge, 1.5, large), harness.Within(libraryLookUp, veryLarge, 1.5, large)),
		}, harness.Workload{
			Name:   "scale/add/" + l.name,
			Title:  "Add files, and mount after a crash, " + where,
			Rounds: 3,
			Setup:  atBothSizes(l, addAtScale),
			Targets: append(atMostOnBoth(map[string]float64{afterKilledDaemon: 1, afterKilledImport: 1, longestCreate: 1}),
				harness.Within(putOne, veryLarge, 1.5, large), harness.Within(importMany, veryLarge, 1.5, large)),
		}, harness.Workload{
			Name:    "scale/find/" + l.name,
			Title:   "The daemon's memory during a find, with sizes, of all files " + where,
			Rounds:  1,
			Setup:   atBothSizes(l, findAtScale),
			Targets: atMostOnBoth(map[string]float64{harness.Memory: 100 * harness.MiB}),
		})
	}
	return append(suite, harness.Workload{
		Name:    "scale/grow",
		Title:   "The longest waits while the library fills one directory of a very large store",
		Rounds:  1,
		Setup:   func(*harness.Env) []harness.Side { return []harness.Side{{Name: seqfs, OwnProcess: true, Run: grow}} },
		Targets: []harness.Target{harness.AtMost(longestPut, seqfs, 1), harness.AtMost(longestLookUp, seqfs, 1)},
	}, harness.Workload{
		Name:   "scale/readers",
		Title:  "Share random reads of a large store between two readers",
		Rounds: 3,
		Setup:  setUpReaders,
		Targets: []harness.Target{
			harness.Beats("library", "two readers", 1, "one reader"), harness.Beats("mount", "two readers", 1, "one reader"),
		},
	})
}

func atMostOnBoth(limits map[string]float64) (targets []harness.Target) {
	for _, metric := range slices.Sorted(maps.Keys(limits)) {
		targets = append(targets, harness.AtMost(metric, large, limits[metric]), harness.AtMost(metric, veryLarge, limits[metric]))
	}
	return targets
}

// atBothSizes makes a side for each size from a function that prepares its trials.
func atBothSizes(l layout, prepare func(e *harness.Env, g generated, store string) func(*harness.Trial)) func(*harness.Env) []harness.Side {
	return func(e *harness.Env) []harness.Side {
		side := func(name string, files int) harness.Side {
			g := generated{layout: l, files: files, size: smallFile}
			run := prepare(e, g, g.fixture(e))
			return harness.Side{Name: name, Run: func(t *harness.Trial) {
				t.Record("files", harness.Count, float64(files))
				run(t)
			}}
		}
		return []harness.Side{side(large, e.Files), side(veryLarge, e.ManyFiles)}
	}
}

// timeFirstByte times a read-write mount and the reading of one file.
func timeFirstByte(t *harness.Trial, metric string, g generated, store string) (m *harness.Mount) {
	i := g.files / 2
	t.Time(metric, func() {
		m = t.MountSeqfs(store)
		if !bytes.Equal(harness.Must(os.ReadFile(filepath.Join(m.Dir, g.path(i)))), contents(i, g.size)) {
			t.Failf("%s has the wrong contents", g.path(i))
		}
	})
	return m
}

// timeEach records the mean time of count operations.
func timeEach(t *harness.Trial, metric string, count int, work func()) {
	start := time.Now()
	work()
	t.Record(metric, harness.Seconds, time.Since(start).Seconds()/float64(count))
}

func readAtScale(e *harness.Env, g generated, store string) func(*harness.Trial) {
	paths := g.randomPaths(e.Files / 5)
	onMount := paths[:len(paths)/20]
	return func(t *harness.Trial) {
		onDisk := harness.Must(strconv.Atoi(strings.Fields(string(t.Run("du", "-sB1", store)))[0]))
		t.Record(overhead, harness.Bytes, float64(onDisk)/float64(g.files)-nameLength-smallFile)

		t.Evict(store)
		m := timeFirstByte(t, firstByte, g, store)

		t.Warm(store)
		// The larger tree has more directories; only the files' look-ups are compared.
		for _, name := range onMount {
			harness.Must(os.Lstat(filepath.Join(m.Dir, path.Dir(name))))
		}
		var size int64
		timeEach(t, mountLookUp, len(onMount), func() {
			for _, name := range onMount {
				size += harness.Must(os.Lstat(m.Dir + "/" + name)).Size()
			}
		})
		m.Unmount()

		opened := readStore(t.Env, store)
		timeEach(t, libraryLookUp, len(paths), func() {
			for _, name := range paths {
				size += harness.Must(opened.Stat(name)).Size
			}
		})
		t.Did("looked up %d files of %d bytes", len(onMount)+len(paths), size)
	}
}

// countFiles has find take the size of each file under dir.
func countFiles(t *harness.Trial, dir string) int {
	return int(t.Drain(t.Command("find", dir, "-type", "f", "-printf", `%s\n`)).Lines)
}

func findAtScale(_ *harness.Env, g generated, store string) func(*harness.Trial) {
	return func(t *harness.Trial) {
		m := t.MountSeqfs(store)
		memory := m.WatchMemory()
		timeEach(t, "find, per file", g.files, func() { expect(t, "files", countFiles(t, m.Dir), g.files) })
		recordMemory(t, memory.Peak())
		t.Did("found every file")
	}
}

func setUpReaders(e *harness.Env) []harness.Side {
	g := generated{layout: inTree, files: e.Files, size: smallFile}
	store, paths := g.fixture(e), g.randomPaths(e.Files/2)
	side := func(name string, readers int) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Warm(store)
			opened, m := readStore(t.Env, store), t.MountSeqfs(store, "--ro")
			t.Time("library", func() { t.Did("the library read %v", readShared(t, readers, paths, opened.AppendContents)) })
			t.Time("mount", func() {
				t.Did("the mount %v", readShared(t, readers, paths[:len(paths)/100+1], func(_ []byte, name string) ([]byte, error) {
					return os.ReadFile(m.Dir + "/" + name)
				}))
			})
		}}
	}
	return []harness.Side{side("two readers", 2), side("one reader", 1)}
}

// readShared divides paths among goroutines.
func readShared(t *harness.Trial, readers int, paths []string, read func(buffer []byte, name string) ([]byte, error)) (all tally) {
	var running sync.WaitGroup
	tallies, failures := make([]tally, readers), make([]error, readers)
	for reader := range readers {
		running.Go(func() {
			var mine tally
			var buffer []byte
			var err error
			for i := reader; i < len(paths) && err == nil; i += readers {
				buffer, err = read(buffer[:0], paths[i])
				mine.add(buffer)
			}
			tallies[reader], failures[reader] = mine, err
		})
	}
	running.Wait()
	t.Check(errors.Join(failures...))
	for _, part := range tallies {
		all = tally{all.count + part.count, all.sum + part.sum}
	}
	return all
}
