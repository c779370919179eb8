package bundle

import (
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
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// files maps paths to contents, or to isDir.
type files map[string]string

const isDir = "<dir>"

func (f files) String() string {
	var text strings.Builder
	for _, path := range slices.Sorted(maps.Keys(f)) {
		fmt.Fprintf(&text, "%s=%.12q ", path, f[path])
	}
	return text.String()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// seeds is quick unless SEQFS_CRASH_SEEDS asks for a longer run.
func seeds(quick uint64) uint64 {
	asked, _ := strconv.ParseUint(os.Getenv("SEQFS_CRASH_SEEDS"), 10, 64)
	return max(quick, asked)
}

func noise(size int) string {
	raw := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(raw)
	return string(raw)
}

// newFolder is a path in memory, where syncing costs nothing.
func newFolder(t testing.TB) string {
	d := crashdisk.New(crashdisk.Options{})
	t.Cleanup(d.Close)
	return d.Path("bundles")
}

func makeDir(t testing.TB, tree files) string {
	t.Helper()
	dir := t.TempDir()
	for path, contents := range tree {
		if path = filepath.Join(dir, path); contents == isDir {
			check(t, os.MkdirAll(path, 0o755))
		} else {
			check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(contents), 0o644)))
		}
	}
	return dir
}

func commit(t testing.TB, exporter Exporter, names ...string) []string {
	t.Helper()
	paths, err := exporter.Commit(t.Context(), names...)
	check(t, err)
	return paths
}

func add(t testing.TB, folder string, tree files) string {
	t.Helper()
	return commit(t, Exporter{Source: makeDir(t, tree), Output: folder})[0]
}

func open(t testing.TB, path string, options Options) *Reader {
	t.Helper()
	r, err := Open(path, options)
	check(t, err)
	t.Cleanup(func() { check(t, r.Close()) })
	return r
}

// readAll lists a tree, and reads each file by its path.
func readAll(r *Reader) (files, error) {
	all := files{}
	return all, tree.Walk(r, tree.Root, func(path string, entry tree.Entry) error {
		if all[path] = isDir; entry.Err != nil || entry.Attr.Mode.IsDir() {
			return entry.Err
		}
		contents, err := fs.ReadFile(r.FS(), path)
		all[path] = string(contents)
		return err
	})
}

// readPath takes a bundle that is passed over for an error.
func readPath(path string) (files, error) {
	var passedOver error
	r, err := Open(path, Options{Warn: func(err error) { passedOver = err }})
	if err != nil {
		return nil, err
	}
	all, err := readAll(r)
	return all, errors.Join(err, passedOver, r.Close())
}

func expect(t testing.TB, r *Reader, want files) {
	t.Helper()
	check(t, r.Refresh())
	got, err := readAll(r)
	if check(t, err); !maps.Equal(got, want) {
		t.Fatalf("the tree is\n%v\nwant\n%v", got, want)
	}
}

func checkSound(t testing.TB, path string) error {
	report, err := Check(t.Context(), path, maint.Options{Accurate: true})
	if err == nil && report.Damaged() {
		err = fmt.Errorf("check finds %+v", report.Findings)
	}
	return err
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	raw, err := disk.ReadFile(path, 1<<30)
	check(t, err)
	return raw
}

func writeFile(t testing.TB, path string, raw []byte) {
	t.Helper()
	check(t, disk.ReplaceFile(path, raw, 0o600))
}
