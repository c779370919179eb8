package workloads

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path"
	"sync"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/fsys"
)

const filesPerDirectory = 1000

// layout spreads numbered files over directories.
type layout struct {
	name string
	dir  func(i int) string
}

var (
	inTree = layout{"tree", func(i int) string {
		leaf := i / filesPerDirectory
		return fmt.Sprintf("%s/%03d/%02d", top, leaf/100, leaf%100)
	}}
	inOneDirectory = layout{"one-directory", func(int) string { return top }}
)

// nameLength is the length of a generated file's name.
const nameLength = 8

// path names files in no order, which is the hard case for an index. An odd factor
// keeps the names distinct.
func (l layout) path(i int) string {
	return fmt.Sprintf("%s/%0*x", l.dir(i), nameLength, uint32(i)*2654435761)
}

// The sizes of generated files. Stores of ten million take the smaller.
const (
	smallFile = 100
	kibFile   = 1024
)

var noise = sync.OnceValue(func() []byte {
	pool := make([]byte, harness.MiB+kibFile)
	harness.Must(rand.NewChaCha8([32]byte{}).Read(pool))
	return pool
})

// contents returns the bytes of file i, which do not compress and must not be changed.
func contents(i, size int) []byte { return noise()[i*1021%harness.MiB:][:size] }

// filler adds files to a store, and their directories when it first meets them.
type filler struct {
	env     *harness.Env
	store   *fsys.FS
	lastDir string
}

func (f *filler) add(name string, data []byte) {
	if dir := path.Dir(name); dir != f.lastDir {
		f.env.Check(f.store.MkdirAll(dir, 0o755))
		f.lastDir = dir
	}
	f.env.Check(f.store.WriteFile(name, data, 0o644))
}

// generated describes a store of numbered files.
type generated struct {
	layout
	files, size int
	appendOnly  bool
}

// fill adds the files from the highest number down, so that the newest have the
// same names in stores of any size.
func (g generated) fill(add func(name string, data []byte)) {
	for i := g.files - 1; i >= 0; i-- {
		add(g.path(i), contents(i, g.size))
	}
}

func (g generated) fixture(e *harness.Env) string {
	name := fmt.Sprintf("%s-%d-of-%d.hashed", g.name, g.files, g.size)
	if g.appendOnly {
		name = fmt.Sprintf("%s-%d-of-%d.append", g.name, g.files, g.size)
	}
	return e.Fixture(name, func(path string) {
		f := filler{env: e, store: createStore(e, path, fsys.Options{AppendOnly: g.appendOnly})}
		g.fill(f.add)
		e.Check(f.store.Close())
	})
}

// randomPaths returns the paths of distinct files, in a fixed random order.
func (g generated) randomPaths(count int) (paths []string) {
	random, seen := rand.New(rand.NewPCG(2, 2)), map[int]bool{}
	for len(paths) < min(count, g.files) {
		if i := random.IntN(g.files); !seen[i] {
			seen[i] = true
			paths = append(paths, g.path(i))
		}
	}
	return paths
}

func createStore(e *harness.Env, path string, options fsys.Options) *fsys.FS {
	return closeAtEnd(e, harness.Must(fsys.Create(path, options)))
}

func readStore(e *harness.Env, path string) *fsys.FS {
	return closeAtEnd(e, harness.Must(fsys.Open(path, fsys.Options{ReadOnly: true})))
}

// closeAtEnd is a safety net; whoever wrote closes first, and checks the error.
func closeAtEnd[T io.Closer](e *harness.Env, closer T) T {
	e.Cleanup(func() { closer.Close() })
	return closer
}

// copyOnce returns a function that copies a fixture on its first call, for trials
// that change it. The copy lasts as long as e.
func copyOnce(e *harness.Env, fixture string) func() string {
	return sync.OnceValue(func() string {
		duplicate := harness.Must(os.MkdirTemp(e.Path(""), "")) + "/store"
		e.Run("cp", "-a", fixture, duplicate)
		e.Sync()
		return duplicate
	})
}

// expect fails a trial that saw more or fewer things than there are.
func expect(t *harness.Trial, what string, got, want int) {
	if got != want {
		t.Failf("saw %d %s, want %d", got, what, want)
	}
}
