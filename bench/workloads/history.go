package workloads

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/seqfs/seqfs/bench/harness"
)

const (
	listSince      = "ls --since"
	listSinceLarge = "ls --since, very large store"
	findNewer      = "find -newer"
	mountAt        = "mount --at"
	listAt         = "ls -R --at"
	sinceView      = ".seqfs/since"
)

func historySuite() []harness.Workload {
	const bound = 150 * harness.MiB
	return []harness.Workload{{
		Name:   "history/since",
		Title:  "List the newest thousand of a million files",
		Rounds: 3,
		Setup:  setUpSince,
		Targets: []harness.Target{
			harness.Beats(elapsed, listSince, 100, findNewer),
			// The same time, give or take the noise in a few milliseconds.
			harness.Within(elapsed, listSinceLarge, 1.25, listSince),
		},
	}, {
		Name:   "history/follow",
		Title:  "Append a million files beside three readers: the library, ls --follow and a mount",
		Rounds: 2,
		Setup: func(*harness.Env) []harness.Side {
			return []harness.Side{
				{Name: followed, Run: func(t *harness.Trial) { appendFiles(t, followWithLibrary, followWithCommand, followWithMount) }},
				{Name: "alone", Run: func(t *harness.Trial) { appendFiles(t) }},
			}
		},
		Targets: []harness.Target{
			harness.AtMost(lockWaits, followed, 0), harness.AtMost(readersLocks, followed, 0),
			harness.AtMost(commandMemory, followed, bound), harness.AtMost(mountMemory, followed, bound),
		},
	}, {
		Name:   "history/memory",
		Title:  "Memory while listing all but a thousand of a million files, as of a time and since a time",
		Rounds: 1,
		Setup:  setUpHistoryMemory,
		Targets: []harness.Target{
			harness.AtMost(harness.Memory, mountAt, bound), harness.AtMost(harness.Memory, listAt, bound),
			harness.AtMost(harness.Memory, sinceView, bound), harness.AtMost(harness.Memory, listSince, bound),
		},
	}}
}

func appended(files int) generated {
	return generated{layout: inTree, files: files, size: smallFile, appendOnly: true}
}

// newestCount is a thousand in a store of a million.
func newestCount(e *harness.Env) int { return min(1000, e.Files/10) }

// stampOf returns the stamp of file i, as the commands take it. The files of lower numbers are newer.
func stampOf(e *harness.Env, g generated, i int) (stamp string) {
	e.Scope(func(e *harness.Env) {
		attr := harness.Must(readStore(e, g.fixture(e)).Stat(g.path(i)))
		stamp = attr.Stamp.UTC().Format(time.RFC3339Nano)
	})
	return stamp
}

// plainTree makes g's files in an ordinary directory, empty since find does not read
// them, and beside them a marker that only the newest are newer than.
func plainTree(e *harness.Env, g generated, newest int) (root, marker string) {
	root = e.Fixture(fmt.Sprintf("%s-%d.plain", g.name, g.files), func(root string) {
		left, lastDir := g.files, ""
		g.fill(func(name string, _ []byte) {
			if dir := path.Dir(name); dir != lastDir {
				e.Check(os.MkdirAll(filepath.Join(root, dir), 0o755))
				lastDir = dir
			}
			if left == newest {
				e.Check(os.WriteFile(filepath.Join(root, "marker"), nil, 0o644))
				time.Sleep(20 * time.Millisecond) // file times advance in ticks
			}
			e.Check(os.WriteFile(filepath.Join(root, name), nil, 0o644))
			left--
		})
	})
	return root, filepath.Join(root, "marker")
}

func setUpSince(e *harness.Env) []harness.Side {
	newest := newestCount(e)
	// side runs a command once to fill the caches, then times it.
	side := func(name string, runs int, command string, args ...string) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			var listed tally
			for line := range strings.Lines(string(t.Run(command, args...))) {
				listed.add([]byte(line))
			}
			expect(t, "files", listed.count, newest)
			t.Did("listed %v", listed)
			for range runs {
				t.Time(elapsed, func() { expect(t, "files", int(t.Drain(t.Command(command, args...)).Lines), newest) })
			}
		}}
	}
	since := func(name string, g generated) harness.Side {
		return side(name, harness.Pick(e, 1, 9), "filesys", "ls", "--since", stampOf(e, g, newest), g.fixture(e))
	}
	root, marker := plainTree(e, appended(e.Files), newest)
	return []harness.Side{
		since(listSince, appended(e.Files)),
		since(listSinceLarge, appended(e.ManyFiles)),
		side(findNewer, 1, "find", root, "-type", "f", "-newer", marker, "-printf", `%P\n`),
	}
}

func setUpHistoryMemory(e *harness.Env) []harness.Side {
	g, leftOut := appended(e.Files), newestCount(e)
	store, late, early := g.fixture(e), stampOf(e, g, leftOut), stampOf(e, g, g.files-leftOut)
	side := func(name string, list func(*harness.Trial) (files int, peak float64)) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Time(elapsed, func() {
				files, peak := list(t)
				t.Record(harness.Memory, harness.Bytes, peak)
				expect(t, "files", files, g.files-leftOut)
				t.Did("listed %d files", files)
			})
		}}
	}
	onMount := func(name, dir string, flags ...string) harness.Side {
		return side(name, func(t *harness.Trial) (int, float64) {
			m := t.MountSeqfs(store, flags...)
			memory := m.WatchMemory()
			files := countFiles(t, filepath.Join(m.Dir, dir))
			return files, memory.Peak()
		})
	}
	byCommand := func(name string, flags ...string) harness.Side {
		return side(name, func(t *harness.Trial) (files int, peak float64) {
			var listing strings.Builder
			list := t.Command("filesys", append([]string{"ls", store}, flags...)...)
			list.Stdout = &listing
			peak = t.Start(list).Wait()
			for line := range strings.Lines(listing.String()) {
				if len(path.Base(strings.TrimSpace(line))) == nameLength {
					files++
				}
			}
			return files, peak
		})
	}
	return []harness.Side{
		onMount(mountAt, "", "--at", late),
		byCommand(listAt, "-R", "--at", late),
		onMount(sinceView, ".seqfs/since/"+early, "--ro"),
		byCommand(listSince, "--since", early),
	}
}
