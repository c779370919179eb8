package workloads

import (
	"path/filepath"

	"github.com/seqfs/seqfs/bench/harness"
)

// The metrics of treeReader.
const (
	firstFind = "first find"
	firstTar  = "first tar -c"
	secondTar = "second tar -c"
	randomCat = "random cat"
)

// treeReader is a side that reads a sample with find, tar and cat, each on a new
// mount, while backing is in the page cache. It records a daemon's memory too.
func treeReader(name string, s sample, backing string, mount mounter) harness.Side {
	list := s.shuffled()
	return harness.Side{Name: name, Run: func(t *harness.Trial) {
		t.Warm(backing)
		var peak float64
		onNewMount := func(read func(dir string)) {
			m := mount(t.Env)
			memory := m.WatchMemory()
			read(m.Dir)
			peak = max(peak, memory.Peak())
			m.Unmount()
		}
		onNewMount(func(dir string) { timeFind(t, firstFind, dir) })
		onNewMount(func(dir string) {
			timeTar(t, firstTar, dir)
			timeTar(t, secondTar, dir)
		})
		onNewMount(func(dir string) { timeCat(t, randomCat, dir, list) })
		recordMemory(t, peak)
	}}
}

// recordMemory leaves out the 0 of a file system that has no daemon.
func recordMemory(t *harness.Trial, peak float64) {
	if peak > 0 {
		t.Record(harness.Memory, harness.Bytes, peak)
	}
}

// treeReaderTargets holds a treeReader to the ratios that every mount must reach.
func treeReaderTargets(side string) []harness.Target {
	return []harness.Target{
		harness.Beats(firstFind, side, 2, squashfuse),
		harness.Beats(firstTar, side, 2, squashfuse),
		harness.Beats(secondTar, side, 2, squashfuse),
		harness.Beats(randomCat, side, 1.2, squashfuse),
		harness.AtMost(harness.Memory, side, 150*harness.MiB),
	}
}

func squashfuseReader(s sample, image string) harness.Side {
	return treeReader(squashfuse, s, image, squashfuseMounter(image))
}

func timeFind(t *harness.Trial, metric, dir string) {
	t.Time(metric, func() {
		t.Did("%d entries found", t.Drain(t.Command("find", filepath.Join(dir, top), "-printf", `%s %T@\n`)).Lines)
	})
}

// timeTar compares sizes only, since each file system lists in an order of its own.
func timeTar(t *harness.Trial, metric, dir string) {
	t.Time(metric, func() { t.Did("a tar of %d bytes", t.Drain(t.Command("tar", "-C", dir, "-cf", "-", top)).Bytes) })
}

func timeCat(t *harness.Trial, metric, dir, list string) {
	cat := t.Command("xargs", "-0", "-a", list, "cat")
	cat.Dir = dir
	t.Time(metric, func() { t.Did("cat of %v", t.Drain(cat)) })
}
