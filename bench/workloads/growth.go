package workloads

import (
	"archive/tar"
	"bufio"
	"bytes"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/fsys"
)

const (
	putOne            = "filesys put"
	importMany        = "import, per file"
	longestCreate     = "longest create on a mount"
	afterKilledDaemon = "first byte after a killed daemon"
	afterKilledImport = "first byte after a killed import"
	longestPut        = "longest put"
	longestLookUp     = "longest look-up"
)

// grower adds files to a copy of a generated store, where they would have come next.
type grower struct {
	generated
	store string
	next  int
}

func (g *grower) nextFile() (name string, data []byte) {
	g.next++
	return g.path(g.next - 1), contents(g.next-1, g.size)
}

// addAtScale adds the same number of files at both sizes: a tenth of the smaller
// store in each round.
func addAtScale(e *harness.Env, stored generated, fixture string) func(*harness.Trial) {
	duplicate := copyOnce(e, fixture)
	g := &grower{generated: stored, next: stored.files}
	return func(t *harness.Trial) {
		g.store = duplicate()
		t.Warm(g.store)
		first, many := g.next, t.Files/20
		for range harness.Pick(e, 1, 5) {
			name, data := g.nextFile()
			put := t.Command("filesys", "put", g.store, name)
			put.Stdin = bytes.NewReader(data)
			t.Time(putOne, func() { t.Start(put).Wait() })
		}

		var archive bytes.Buffer
		g.writeTar(t, &archive, many)
		t.Check(tar.NewWriter(&archive).Close())
		load := t.Command("filesys", "import", g.store, "-")
		load.Stdin = &archive
		timeEach(t, importMany, many, func() { t.Start(load).Wait() })
		t.Scope(func(e *harness.Env) {
			opened := readStore(e, g.store)
			for i := first; i < g.next; i++ {
				harness.Must(opened.Stat(g.path(i)))
			}
		})
		t.Did("added %d files", g.next-first)

		g.killImport(t, many)
		m := timeFirstByte(t, afterKilledImport, stored, g.store)
		g.createOnMount(t, m.Dir, many/20+1)
		m.Crash()
		timeFirstByte(t, afterKilledDaemon, stored, g.store)
	}
}

// writeTar leaves the archive without its end mark.
func (g *grower) writeTar(t *harness.Trial, w io.Writer, count int) {
	buffered := bufio.NewWriter(w)
	archive := tar.NewWriter(buffered)
	for range count {
		name, data := g.nextFile()
		t.Check(archive.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(data))}))
		harness.Must(archive.Write(data))
	}
	t.Check(archive.Flush())
	t.Check(buffered.Flush())
}

// killImport kills an import in mid-stream, which leaves a longer tail to replay than a mount can.
func (g *grower) killImport(t *harness.Trial, count int) {
	load := t.Command("filesys", "import", g.store, "-")
	input := harness.Must(load.StdinPipe())
	process := t.Start(load)
	g.writeTar(t, input, count)
	process.Kill()
}

func (g *grower) createOnMount(t *harness.Trial, dir string, count int) {
	var slowest stopwatch
	for range count {
		name, data := g.nextFile()
		slowest.time(func() {
			t.Check(os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
			t.Check(os.WriteFile(filepath.Join(dir, name), data, 0o644))
		})
	}
	t.Record(longestCreate, harness.Seconds, slowest.longest.Seconds())
}

// stopwatch keeps the longest of the times that it took.
type stopwatch struct{ longest time.Duration }

func (s *stopwatch) time(work func()) {
	start := time.Now()
	work()
	s.longest = max(s.longest, time.Since(start))
}

// grow takes the index through every size up to the largest. A mount would wait
// where the library does, but takes too long to make that many files.
func grow(t *harness.Trial) {
	g := generated{layout: inOneDirectory, files: t.ManyFiles, size: smallFile}
	f := filler{env: t.Env, store: createStore(t.Env, t.Path("store"), fsys.Options{})}
	f.add("probe", nil)

	var puts, lookUps stopwatch
	var prober sync.WaitGroup
	var done atomic.Bool
	var failure error
	stop := func() { done.Store(true); prober.Wait() }
	t.Cleanup(stop)
	prober.Go(func() {
		for ; !done.Load() && failure == nil; time.Sleep(time.Millisecond) {
			lookUps.time(func() { _, failure = f.store.Stat("probe") })
		}
	})
	timeEach(t, "put, per file", g.files, func() {
		g.fill(func(name string, data []byte) { puts.time(func() { f.add(name, data) }) })
		stop()
		t.Check(f.store.Close())
	})
	t.Check(failure)
	t.Record(longestPut, harness.Seconds, puts.longest.Seconds())
	t.Record(longestLookUp, harness.Seconds, lookUps.longest.Seconds())
	didLeave(t, g, t.Path("store"))
}
