package bundle

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/tree"
)

func TestHalfCopiedBundleIsPassedOverUntilWhole(t *testing.T) {
	folder := newFolder(t)
	add(t, folder, files{"a": "old"})
	raw := readFile(t, add(t, newFolder(t), files{"a": "new"}))
	r := open(t, folder, Options{Warn: func(err error) { t.Errorf("a growing file is no fault: %v", err) }})
	for size := 0; size < len(raw); size += 37 {
		writeFile(t, filepath.Join(folder, "copy.bundle"), raw[:size])
		expect(t, r, files{"a": "old"})
	}
	writeFile(t, filepath.Join(folder, "copy.bundle"), raw)
	expect(t, r, files{"a": "new"})
	check(t, disk.Remove(filepath.Join(folder, "copy.bundle")))
	expect(t, r, files{"a": "old"})
}

func TestOpenFileOutlivesItsBundleForAWhile(t *testing.T) {
	folder := t.TempDir()
	path := add(t, folder, files{"a": "1"})
	r := open(t, folder, Options{})
	attr, err := r.Lookup(tree.Root, "a")
	check(t, errors.Join(err, disk.Remove(path)))
	expect(t, r, files{})
	now := time.Now()
	for range 3 {
		now = now.Add(2 * retiredLife)
		if n, err := r.ReadAt(attr.ID, make([]byte, 9), 0); n != 1 {
			t.Fatalf("reading a file that is in use: %v", err)
		}
		r.expire(now)
	}
	r.expire(now.Add(2 * retiredLife))
	if _, err := r.ReadAt(attr.ID, make([]byte, 9), 0); !errors.Is(err, syscall.ESTALE) {
		t.Errorf("reading a file that was left alone: %v", err)
	}
}

func TestWatchNamesWhatChanged(t *testing.T) {
	folder := newFolder(t)
	path := add(t, folder, files{"d/gone": "1", "d/same": "2"})
	r := open(t, folder, Options{})
	dir, err := r.Lookup(tree.Root, "d")
	check(t, err)
	changes := make(chan tree.Change, 100)
	defer r.Watch(func(change tree.Change) { changes <- change })()
	check(t, Delete(path, "d/gone"))
	if got := <-changes; got != (tree.Change{Dir: dir.ID, Name: "gone"}) {
		t.Errorf("the change is %+v", got)
	}
}

func TestReadsWhileBundlesAreJoined(t *testing.T) {
	folder := newFolder(t)
	bundles := commit(t, Exporter{Source: makeDir(t, files{"d/e/kept": "1"}), Output: folder, Compress: true})
	r := open(t, folder, Options{})
	done := make(chan struct{})
	var readers sync.WaitGroup
	defer readers.Wait()
	defer close(done)
	for range 3 {
		readers.Go(func() {
			for {
				if got, err := fs.ReadFile(r.FS(), "d/e/kept"); string(got) != "1" {
					t.Errorf("read %q, %v", got, err)
					return
				}
				select {
				case <-done:
					return
				case <-time.After(50 * time.Microsecond):
				}
			}
		})
	}
	for i := range 30 {
		bundles = append(bundles, add(t, folder, files{fmt.Sprint("d/e/", i): ""}))
		joined, err := Merge(t.Context(), folder, bundles, JoinOptions{})
		check(t, errors.Join(err, disk.Remove(bundles[0]), r.Refresh(), disk.Remove(bundles[1]), r.Refresh()))
		bundles = []string{joined.Path}
	}
}

func TestConcurrentDeletionsAllCount(t *testing.T) {
	source := files{}
	for i := range 16 {
		source[fmt.Sprint(i)] = ""
	}
	path := add(t, t.TempDir(), source)
	var deleters sync.WaitGroup
	for name := range source {
		deleters.Go(func() {
			if err := Delete(path, name); err != nil {
				t.Error(err)
			}
		})
	}
	deleters.Wait()
	expect(t, open(t, path, Options{}), files{})
}
