package workloads

import (
	"path/filepath"

	"github.com/seqfs/seqfs/bench/harness"
)

const (
	check     = "check --accurate"
	reindex   = "reindex"
	compact   = "compact"
	cat       = "cat"
	cpAndSync = "cp and sync"
	// elapsed is the metric of a workload whose sides are named for what they do.
	elapsed = "time"
)

func maintenanceSuite() []harness.Workload {
	return []harness.Workload{{
		Name:   "maintenance/read",
		Title:  "Check and reindex a million 1 KiB files from a cold cache, beside reading fs.data",
		Rounds: 3,
		Setup:  setUpCheckAndReindex,
		Targets: []harness.Target{
			harness.Within(elapsed, check, 2, cat), harness.AtMost(harness.Memory, check, 256*harness.MiB),
			harness.Within(elapsed, reindex, 2, cat), harness.AtMost(harness.Memory, reindex, 256*harness.MiB),
		},
	}, {
		Name:   "maintenance/compact",
		Title:  "Compact a million 1 KiB files from a cold cache, beside copying fs.data",
		Rounds: 3,
		Setup:  setUpCompact,
		Targets: []harness.Target{
			harness.Within(elapsed, compact, 2, cpAndSync), harness.AtMost(harness.Memory, compact, 256*harness.MiB),
		},
	}}
}

func kibStore(e *harness.Env) generated {
	return generated{layout: inTree, files: e.Files, size: kibFile}
}

// timeCold times a command, and a sync, with none of the store in the page cache.
func timeCold(t *harness.Trial, store, name string, args ...string) {
	t.Evict(store)
	var peak float64
	t.Time(elapsed, func() {
		peak = t.Start(t.Command(name, args...)).Wait()
		t.Sync()
	})
	// A short command can end before its memory is sampled.
	t.Record(harness.Memory, harness.Bytes, peak)
}

// didLeave reads back a sample of the files, to see that a job left a store that works.
func didLeave(t *harness.Trial, g generated, store string) {
	opened := readStore(t.Env, store)
	var read tally
	for _, path := range g.randomPaths(100) {
		read.add(harness.Must(opened.ReadFile(path)))
	}
	usage := harness.Must(opened.Usage())
	t.Did("left a store of %d files, with a sample of %v", usage.Files, read)
}

func dataFile(store string) string { return filepath.Join(store, "fs.data") }

func setUpCheckAndReindex(e *harness.Env) []harness.Side {
	g := kibStore(e)
	store := g.fixture(e)
	duplicate := copyOnce(e, store)
	return []harness.Side{
		{Name: check, Run: func(t *harness.Trial) {
			timeCold(t, store, "filesys", "check", "--accurate", store)
			didLeave(t, g, store)
		}},
		{Name: reindex, Run: func(t *harness.Trial) {
			timeCold(t, duplicate(), "filesys", "reindex", duplicate())
			didLeave(t, g, duplicate())
		}},
		{Name: cat, Run: func(t *harness.Trial) {
			timeCold(t, store, "cat", dataFile(store))
			didLeave(t, g, store)
		}},
	}
}

func setUpCompact(e *harness.Env) []harness.Side {
	g := kibStore(e)
	store := g.fixture(e)
	return []harness.Side{
		{Name: compact, Run: func(t *harness.Trial) {
			timeCold(t, store, "filesys", "compact", "--to", t.Path("new"), store)
			didLeave(t, g, t.Path("new"))
		}},
		{Name: cpAndSync, Run: func(t *harness.Trial) {
			timeCold(t, store, "cp", "--reflink=never", dataFile(store), t.Dir("new"))
			// cp has not had to make the indexes.
			t.Run("cp", "-a", "--update", store+"/.", t.Path("new"))
			didLeave(t, g, t.Path("new"))
		}},
	}
}
