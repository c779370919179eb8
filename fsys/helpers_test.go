package fsys_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/maint"
)

var variants = map[string]fsys.Options{"hashed": {}, "append": {AppendOnly: true}, "zstd": {Compress: true}}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t testing.TB, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// create makes a store, which must pass a check when the test ends.
func create(t testing.TB, options fsys.Options) (store *fsys.FS, dir string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), "store")
	store, err := fsys.Create(dir, options)
	must(t, err)
	t.Cleanup(func() {
		_ = store.Close()
		checkClean(t, dir)
	})
	return store, dir
}

func open(t testing.TB, dir string, options fsys.Options) *fsys.FS {
	t.Helper()
	store, err := fsys.Open(dir, options)
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func checkClean(t testing.TB, dir string) {
	t.Helper()
	report, err := fsys.Check(context.Background(), dir, maint.Options{Accurate: true})
	if err != nil || len(report.Findings) > 0 {
		t.Errorf("check: %+v, %v", report.Findings, err)
	}
}

func compact(t testing.TB, store *fsys.FS) {
	t.Helper()
	_, err := store.Compact(t.Context(), maint.Options{})
	must(t, err)
}

// reindex leaves the rebuild nothing but the data file.
func reindex(t testing.TB, dir string) {
	t.Helper()
	for _, name := range []string{"fs.idx", "fs.dir", "fs.lock"} {
		must(t, os.RemoveAll(filepath.Join(dir, name)))
	}
	report, err := fsys.Reindex(t.Context(), dir, maint.Options{})
	if err != nil || report.Damaged() {
		t.Fatalf("reindex: %+v, %v", report.Findings, err)
	}
}

func write(t testing.TB, store *fsys.FS, name, contents string) {
	t.Helper()
	must(t, store.WriteFile(name, []byte(contents), 0o644))
}

func holds(t testing.TB, store *fsys.FS, name, want string) {
	t.Helper()
	if got, err := store.ReadFile(name); err != nil || string(got) != want {
		t.Errorf("%s holds %.40q, %v; want %.40q", name, got, err, want)
	}
}

// contentsOf gives each name its own bytes, so that any reader can tell what a file must hold.
func contentsOf(name string) []byte {
	random := rand.New(rand.NewPCG(xxhash.Sum64String(name), 0))
	contents := make([]byte, 1+random.IntN(40_000)>>random.IntN(12))
	for i := range contents {
		contents[i] = 'a' + byte(random.Uint32()%16)
	}
	return contents
}
