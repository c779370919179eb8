package fsys_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"testing/iotest"
	"time"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

func TestViewPassesTestFS(t *testing.T) {
	for variant, options := range variants {
		t.Run(variant, func(t *testing.T) {
			store, _ := create(t, options)
			must(t, errors.Join(store.MkdirAll("z/y/x", 0o755), store.Mkdir("empty", 0o700)))
			names := []string{"z/y/x/deep", "z/b", "z/a", "with space", "ünï"}
			for _, name := range names {
				write(t, store, name, strings.Repeat(name, 30))
			}
			write(t, store, "nothing", "")
			must(t, errors.Join(store.Symlink("z/a", "soft"), store.Link("z/b", "hard")))
			must(t, fstest.TestFS(store.FS(), append(names, "empty", "nothing", "soft", "hard")...))

			f, err := store.Open("z/a")
			must(t, err)
			must(t, errors.Join(iotest.TestReader(f, bytes.Repeat([]byte("z/a"), 30)), f.Close()))
		})
	}
}

func TestPathsStayInTheStore(t *testing.T) {
	store, _ := create(t, fsys.Options{})
	must(t, errors.Join(store.MkdirAll("a/b", 0o755), store.Symlink("/a", "a/b/absolute"), store.Symlink("../../../a", "up")))
	write(t, store, "up/file", "found")
	for _, name := range []string{"a/file", "/a/file", "./a//file", "../../a/file", "a/b/../file", "a/b/absolute/file", "up/file"} {
		holds(t, store, name, "found")
	}
	must(t, errors.Join(store.Symlink("../made", "a/b/dangling"), store.Symlink("/up/b/dangling", "chain"), store.Symlink("loop", "loop")))
	f, err := store.Create("chain")
	must(t, err)
	must(t, f.Close())
	holds(t, store, "a/made", "")
	_, err = store.Create("loop")
	expect(t, "a link to itself", err, syscall.ELOOP)
}

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	store, dir := create(t, fsys.Options{})
	write(t, store, "file", "kept")
	write(t, store, strings.Repeat("\xff", 255), "the longest name")
	f, err := store.OpenFile("file", os.O_RDWR, 0)
	must(t, err)
	before, _ := store.Usage()

	err = store.WriteFile(strings.Repeat("n", 256), nil, 0o644)
	if pathErr := new(fs.PathError); !errors.As(err, &pathErr) || !errors.Is(pathErr.Err, syscall.ENAMETOOLONG) {
		t.Errorf("a long name: got %v", err)
	}
	expect(t, "a NUL", store.WriteFile("a\x00b", nil, 0o644), syscall.EINVAL)
	expect(t, "writing the root", store.WriteFile("/", nil, 0o644), syscall.EISDIR)
	expect(t, "removing the root", store.RemoveAll("/"), syscall.EINVAL)
	expect(t, "a directory in a file", store.MkdirAll("file/a/b", 0o755), syscall.ENOTDIR)
	expect(t, "a negative size", store.Truncate("file", -1), syscall.EINVAL)
	_, err = f.WriteAt([]byte("xx"), math.MaxInt64-1)
	expect(t, "past the largest size", err, syscall.EFBIG)
	expect(t, "more room than the disk has", f.Reserve(1<<60), syscall.ENOSPC)
	_, err = fsys.Create(dir, fsys.Options{})
	expect(t, "creating a store twice", err, fs.ErrExist)
	_, err = fsys.Open(filepath.Join(dir, "missing"), fsys.Options{})
	expect(t, "a missing store", err, fs.ErrNotExist)
	_, err = fsys.Open(t.TempDir(), fsys.Options{})
	expect(t, "a plain directory", err, tree.ErrForeign)
	if after, _ := store.Usage(); after.LiveBytes+after.DeadBytes != before.LiveBytes+before.DeadBytes {
		t.Errorf("the store went from %+v to %+v", before, after)
	}

	broken := io.MultiReader(bytes.NewReader(bytes.Repeat([]byte("x"), 3<<20)), iotest.ErrReader(io.ErrUnexpectedEOF))
	expect(t, "a stream that fails", store.Put("file", broken, 0o644), io.ErrUnexpectedEOF)
	holds(t, store, "file", "kept")
}

func TestReadOnlyAndClosed(t *testing.T) {
	store, dir := create(t, fsys.Options{})
	write(t, store, "file", "kept")
	must(t, store.Close())
	expect(t, "writing to a closed store", store.Remove("file"), fs.ErrClosed)
	_, err := store.ReadFile("file")
	expect(t, "reading a closed store", err, fs.ErrClosed)

	for _, options := range []fsys.Options{{ReadOnly: true}, {At: time.Now()}} {
		reader := open(t, dir, options)
		expect(t, "remove", reader.Remove("file"), syscall.EROFS)
		_, err = reader.OpenFile("file", os.O_WRONLY, 0)
		expect(t, "open for writing", err, syscall.EROFS)
		f, err := reader.Open("file")
		must(t, errors.Join(err, f.Close()))
		_, err = f.Read(make([]byte, 1))
		expect(t, "read after close", err, fs.ErrClosed)
		_, err = f.Seek(0, io.SeekStart)
		expect(t, "seek after close", err, fs.ErrClosed)
		expect(t, "sync after close", f.Sync(), fs.ErrClosed)
		expect(t, "a second close", f.Close(), fs.ErrClosed)
	}
}

func TestAttributesAndHolesLast(t *testing.T) {
	store, dir := create(t, fsys.Options{})
	ancient, distant := time.Date(1500, 1, 2, 3, 4, 5, 6, time.UTC), time.Date(9999, 1, 2, 3, 4, 5, 999_999_999, time.UTC)
	f, err := store.Create("file")
	must(t, err)
	_, err = f.WriteAt([]byte("end"), math.MaxInt64-3)
	must(t, errors.Join(err, f.Close(), store.Chown("file", 12, 34), store.Chown("file", -1, 56), store.Chmod("file", fs.ModeSetuid|0o751)))
	must(t, errors.Join(store.Chtimes("file", ancient, ancient), store.Chtimes("file", time.Time{}, distant)))
	compact(t, store)
	must(t, store.Close())

	store = open(t, dir, fsys.Options{})
	got, err := store.Stat("file")
	if err != nil || got.Mode != fs.ModeSetuid|0o751 || got.UID != 12 || got.GID != 56 ||
		got.Size != math.MaxInt64 || got.Allocated != 3 || !got.Atime.Equal(ancient) || !got.Mtime.Equal(distant) {
		t.Errorf("got %+v, %v", got, err)
	}
	f, err = store.Open("file")
	must(t, err)
	end := make([]byte, 8)
	if n, err := f.ReadAt(end, math.MaxInt64-5); string(end[:n]) != "\x00\x00end" || !errors.Is(err, io.EOF) {
		t.Errorf("the file ends in %q, %v", end[:n], err)
	}
	_, err = store.ReadFile("file")
	expect(t, "reading it whole", err, syscall.EFBIG)
}

func TestScanAndListOrders(t *testing.T) {
	store, _ := create(t, fsys.Options{})
	must(t, store.Mkdir("dir", 0o755))
	want := map[string]string{"moved": "dir/c", "b": "b", "dir/a": "dir/a"}
	for _, name := range []string{"dir/c", "gone", "b", "dir/a"} {
		write(t, store, name, name)
	}
	must(t, errors.Join(store.Rename("dir/c", "moved"), store.Remove("gone"), store.Symlink("b", "a-link")))
	for order, paths := range map[fsys.Order][]string{fsys.DataOrder: {"b", "dir/a", "moved"}, fsys.IndexOrder: {"moved", "b", "dir/a"}} {
		var seen []string
		got := map[string]string{}
		must(t, store.Scan(order, func(item fsys.Item) error {
			contents, err := item.AppendContents(nil)
			seen, got[item.Path()] = append(seen, item.Path()), string(contents)
			return errors.Join(err, store.WriteFile("dir/made meanwhile", nil, 0o644))
		}))
		if !slices.Equal(seen, paths) || !maps.Equal(got, want) {
			t.Errorf("order %d: got %q holding %q, want %q holding %q", order, seen, got, paths, want)
		}
		must(t, store.Remove("dir/made meanwhile"))
	}
	var listed []string
	must(t, store.List("/", func(entry tree.Entry) error {
		if listed = append(listed, entry.Name); len(listed) == 3 {
			return fs.SkipAll
		}
		return nil
	}))
	if want := []string{"dir", "b", "moved"}; !slices.Equal(listed, want) {
		t.Errorf("listed %q, want %q", listed, want)
	}
	expect(t, "the visitor's error", store.Scan(fsys.DataOrder, func(fsys.Item) error { return io.ErrNoProgress }), io.ErrNoProgress)
	if usage, err := store.Usage(); err != nil || usage.Files != 4 || usage.Directories != 1 || usage.ContentBytes != 12 {
		t.Errorf("usage: %+v, %v", usage, err)
	}
}

func snapshot(t testing.TB, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var contents []byte
			contents, err = os.ReadFile(path)
			files[path] = string(contents)
		}
		return err
	}))
	return files
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	for _, newer := range []struct{ file, variable string }{
		{"fs.data", "VERSION"}, {"fs.data", "FSYSVER"}, {"fs.idx", "VERSION"}, {"fs.dir/*.run", "VERSION"},
	} {
		t.Run(filepath.Base(newer.file)+"-"+newer.variable, func(t *testing.T) {
			dir := t.TempDir()
			store, err := fsys.Create(dir, fsys.Options{})
			must(t, err)
			must(t, store.Close())
			paths, err := filepath.Glob(filepath.Join(dir, newer.file))
			must(t, err)
			f, err := os.OpenFile(paths[0], os.O_RDWR, 0)
			must(t, err)
			header, err := superblock.Read(f, paths[0])
			must(t, err)
			must(t, errors.Join(header.Set(newer.variable, 2), header.Write(f), f.Close()))
			before := snapshot(t, dir)

			for _, readOnly := range []bool{false, true} {
				if _, err = fsys.Open(dir, fsys.Options{ReadOnly: readOnly}); !errors.Is(err, tree.ErrNewer) || !strings.Contains(err.Error(), paths[0]) {
					t.Errorf("open: got %v, want it to say that %s is newer", err, paths[0])
				}
			}
			_, err = fsys.Check(t.Context(), dir, maint.Options{})
			expect(t, "check", err, tree.ErrNewer)
			_, err = fsys.Repair(t.Context(), dir, maint.Options{})
			expect(t, "repair", err, tree.ErrNewer)
			_, err = fsys.Compact(t.Context(), dir, maint.Options{})
			expect(t, "compact", err, tree.ErrNewer)
			if !maps.Equal(snapshot(t, dir), before) {
				t.Error("the store was changed")
			}
			// An index can be made again in the format that this release knows.
			if _, err = fsys.Reindex(t.Context(), dir, maint.Options{}); newer.file == "fs.data" {
				expect(t, "reindex", err, tree.ErrNewer)
			} else {
				must(t, err)
				checkClean(t, dir)
			}
		})
	}
}
