package bundle

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/segfile/readcount"
	"github.com/seqfs/seqfs/tree"
)

func TestExportKeepsAttributes(t *testing.T) {
	dir := makeDir(t, files{"bin/run": "#!", "empty": isDir, "nothing": "", "odd \n\xff": "x", strings.Repeat("n", 255): "long"})
	old := time.Unix(-1e9, 123456789)
	check(t, errors.Join(os.Symlink("bin/run", dir+"/link"), syscall.Mkfifo(dir+"/fifo", 0o640), os.Link(dir+"/bin/run", dir+"/again"),
		os.Chmod(dir+"/bin/run", 0o751|fs.ModeSetuid), os.Chmod(dir+"/empty", 0o700|fs.ModeSticky), os.Chtimes(dir+"/nothing", old, old)))
	r := open(t, commit(t, Exporter{Source: dir, Output: newFolder(t)})[0], Options{})
	check(t, filepath.Walk(dir, func(path string, want fs.FileInfo, _ error) error {
		got, err := tree.ResolveLink(r, strings.TrimPrefix(path, dir))
		if got.Mode != want.Mode() || !got.Mtime.Equal(want.ModTime()) || !want.IsDir() && got.Size != want.Size() || int(got.UID) != os.Getuid() {
			t.Errorf("%s is %+v, want %v", path, got, fs.FormatFileInfo(want))
		}
		return err
	}))
	if got, err := fs.ReadFile(r.FS(), "link"); string(got) != "#!" {
		t.Errorf("the link leads to %q (%v)", got, err)
	}
}

func TestFSKeepsTheStandardContract(t *testing.T) {
	folder := newFolder(t)
	add(t, folder, files{"a/b/c": "1", "a/d": "2", "empty": isDir, "gone": "3"})
	check(t, Delete(add(t, folder, files{"a/b/e": "4", "a/d": "5"}), "gone"))
	check(t, fstest.TestFS(open(t, folder, Options{}).FS(), "a/b/c", "a/b/e", "a/d", "empty"))
}

func TestEverySizeReadsAtEveryOffset(t *testing.T) {
	want := files{}
	for i, size := range []int{1, 700, 32<<10 - 1, 32 << 10, 32<<10 + 1, 9, 128<<10 - 1, 128 << 10, 128<<10 + 1, 3, 1<<20 + 77} {
		want[fmt.Sprintf("%02d-noise", i)] = noise(size)
		want[fmt.Sprintf("%02d-text", i)] = strings.Repeat(noise(61), size/61+1)[:size]
	}
	dir, random := makeDir(t, want), rand.New(rand.NewPCG(1, 1))
	for _, compress := range []bool{false, true} {
		r := open(t, commit(t, Exporter{Source: dir, Output: newFolder(t), Compress: compress})[0], Options{})
		for name, contents := range want {
			attr, err := r.Lookup(tree.Root, name)
			check(t, err)
			for range 12 {
				at, got := random.IntN(len(contents)+1), make([]byte, random.IntN(1<<random.IntN(21)))
				if n, err := r.ReadAt(attr.ID, got, int64(at)); err != nil || string(got[:n]) != contents[at:min(at+len(got), len(contents))] {
					t.Fatalf("%s: %d bytes at %d are wrong (%v)", name, len(got), at, err)
				}
			}
		}
		expect(t, r, want)
		// Half of the bytes shrink to almost nothing, and the rest must not grow.
		usage, err := r.Usage()
		if check(t, err); compress && usage.LiveBytes > usage.ContentBytes*51/100 || !compress && usage.LiveBytes != usage.ContentBytes {
			t.Errorf("compressed: %t; %d bytes take %d", compress, usage.ContentBytes, usage.LiveBytes)
		}
	}
}

func TestExportLeavesOutLocksTemporariesAndItsOutput(t *testing.T) {
	dir := makeDir(t, files{".tantivy-meta.lock": "", "d/.tantivy-writer.lock": "", ".tmpAb12": "", ".tmp/x": "",
		".tantivy-meta": "1", "other.lock": "2", "d/a.tmp": "3"})
	for range 2 {
		path := commit(t, Exporter{Source: dir, Output: dir + "/out"})[0]
		expect(t, open(t, path, Options{}), files{".tantivy-meta": "1", "other.lock": "2", "d": isDir, "d/a.tmp": "3"})
	}
}

func TestExportSplitsAtMaxSize(t *testing.T) {
	want := files{"a": noise(60), "d": isDir, "d/b": noise(40), "d/c": noise(1), "d/e": isDir, "d/e/large": noise(500), "z": noise(2)}
	folder := newFolder(t)
	paths := commit(t, Exporter{Source: makeDir(t, want), Output: folder, MaxSize: 100, IndexName: "books"})
	r := open(t, folder, Options{})
	expect(t, r, want)
	var counts []int64
	for i, info := range r.Bundles() {
		if counts = append(counts, info.Files); info.Path != paths[i] || info.IndexName != "books" || filepath.Base(info.Path) != info.ID+".bundle" {
			t.Errorf("bundle %d is %+v", i, info)
		}
	}
	if !slices.Equal(counts, []int64{2, 1, 1, 1}) {
		t.Errorf("the bundles hold %v files", counts)
	}
}

func TestCommitOfSomeNames(t *testing.T) {
	exporter := Exporter{Source: makeDir(t, files{"a/x": "1", "a/y": "2", "b/z": "3", "c": "4"}), Output: newFolder(t)}
	expect(t, open(t, commit(t, exporter, "a/x", "b/z", "b")[0], Options{}), files{"a": isDir, "a/x": "1", "b": isDir, "b/z": "3"})
	for name, want := range map[string]error{"../c": fs.ErrInvalid, "a/none": fs.ErrNotExist, "c/d": syscall.ENOTDIR} {
		if paths, err := exporter.Commit(t.Context(), name); !errors.Is(err, want) || len(paths) > 0 {
			t.Errorf("committing %s: %v, %v", name, paths, err)
		}
	}
}

func TestFileThatChangesDuringExportIsReported(t *testing.T) {
	for name, change := range map[string]func(path string) error{
		"grows":     func(path string) error { return os.Truncate(path, 3<<20) },
		"shrinks":   func(path string) error { return os.Truncate(path, 5) },
		"rewritten": func(path string) error { return os.WriteFile(path, make([]byte, 2<<20), 0) },
	} {
		for _, goOn := range []bool{true, false} {
			dir := makeDir(t, files{"a": "1", name: noise(2 << 20), "z": "2"})
			check(t, os.Chtimes(filepath.Join(dir, name), time.Time{}, time.Unix(1, 0)))
			var reported error
			changed := false
			exporter := Exporter{Source: dir, Output: newFolder(t), Compress: name == "shrinks", Progress: func(done, _ int64) {
				if done > 1 && !changed {
					changed = true
					check(t, change(filepath.Join(dir, name)))
				}
			}}
			if goOn {
				exporter.Skipped = func(err error) { reported = err }
				expect(t, open(t, commit(t, exporter)[0], Options{}), files{"a": "1", "z": "2"})
			} else {
				_, reported = exporter.Commit(t.Context())
				expectEmpty(t, exporter.Output)
			}
			if !errors.Is(reported, ErrChanged) || !strings.Contains(reported.Error(), filepath.Join(dir, name)) {
				t.Errorf("%s: reported %v", name, reported)
			}
		}
	}
}

func expectEmpty(t *testing.T, folder string) {
	t.Helper()
	if left, err := disk.ReadDir(folder); err != nil || len(left) > 0 {
		t.Errorf("the folder holds %v (%v)", left, err)
	}
}

func TestInterruptedExportLeavesNothing(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	exporter := Exporter{Source: makeDir(t, files{"a": "1", "b": "2"}), Output: newFolder(t), Progress: func(_, _ int64) { cancel() }}
	if _, err := exporter.Commit(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("the export ended with %v", err)
	}
	expectEmpty(t, exporter.Output)
}

// write makes a bundle of empty files, as another machine's clock would name it.
func write(t *testing.T, folder string, id bundlefile.ID, count int) string {
	check(t, disk.MkdirAll(folder, 0o700))
	b, err := bundlefile.NewBuilder(folder, id, DefaultIndexName)
	check(t, err)
	defer b.Close()
	b.Enter(bundlefile.Entry{Mode: fs.ModeDir | 0o755, Origin: id})
	for i := range count {
		b.Add(bundlefile.Entry{Name: fmt.Sprintf("%06d", i), Origin: id})
	}
	check(t, b.Leave())
	path, err := b.Publish(nil)
	check(t, err)
	return path
}

func TestExportWinsOverABundleFromTheFuture(t *testing.T) {
	folder := newFolder(t)
	write(t, folder, bundlefile.ID{Clock: uint64(time.Now().Add(1000 * time.Hour).UnixNano())}, 1)
	add(t, folder, files{"000000": "newer"})
	expect(t, open(t, folder, Options{}), files{"000000": "newer"})
}

func TestOpeningReadsLittleOfTheTable(t *testing.T) {
	folder := newFolder(t)
	path := write(t, folder, bundlefile.ID{Clock: 1}, 100_000)
	counted := readcount.Of(folder, ".bundle")
	defer counted.Close()
	_, err := open(t, counted.Path, Options{}).Lookup(tree.Root, "031415")
	if read, size := counted.Bytes.Load(), len(readFile(t, path)); err != nil || read > int64(size)/100 {
		t.Errorf("opening and one look-up read %d bytes of %d (%v)", read, size, err)
	}
}
