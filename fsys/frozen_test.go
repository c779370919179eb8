package fsys_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/tree"
)

func frozenStore(variant string) string { return filepath.Join("..", "testdata", "v1", variant) }

func formatTime(when time.Time) string { return when.UTC().Format(time.RFC3339Nano) }

// describe is a line for each name in a store, with all that can be seen of its file.
func describe(store *fsys.FS) (string, error) {
	var text strings.Builder
	byID := store.Tree()
	add := func(path string, entry tree.Entry) error {
		a := entry.Attr
		if entry.Err != nil {
			return entry.Err
		}
		fmt.Fprintf(&text, "%q cursor=%d inode=%d %v links=%d owner=%d:%d device=%d size=%d/%d atime=%s mtime=%s ctime=%s",
			path, entry.Cursor, a.ID, a.Mode, a.Links, a.UID, a.GID, a.Device, a.Size, a.Allocated, formatTime(a.Atime), formatTime(a.Mtime), formatTime(a.Ctime))
		if !a.Stamp.IsZero() {
			fmt.Fprint(&text, " stamp=", formatTime(a.Stamp))
		}
		if found, err := store.Lstat(path); err != nil || found != a {
			return fmt.Errorf("%s is listed as %+v, and found as %+v: %w", path, a, found, err)
		}
		if err := describeContents(&text, byID, a); err != nil {
			return err
		}
		text.WriteString("\n")
		return nil
	}
	root, err := store.Stat("/")
	if err = add(".", tree.Entry{Attr: root, Err: err}); err == nil {
		err = tree.Walk(byID, tree.Root, add)
	}
	return text.String(), err
}

func describeContents(text *strings.Builder, byID tree.Tree, file tree.Attr) error {
	for offset := int64(0); offset < file.Size && !file.Mode.IsDir(); {
		start, end, err := byID.(tree.Sparse).NextData(file.ID, offset)
		if err != nil {
			return err
		}
		data := make([]byte, min(end-start, 1<<20))
		if _, err := byID.ReadAt(file.ID, data, start); err != nil {
			return err
		}
		fmt.Fprintf(text, " data[%d:%d]=%x", start, end, xxhash.Sum64(data))
		offset = max(end, offset+1)
	}
	xattrs := byID.(tree.XattrReader)
	names, err := xattrs.XattrNames(file.ID)
	for _, name := range names {
		value, err := xattrs.Xattr(file.ID, name)
		if err != nil {
			return err
		}
		fmt.Fprintf(text, " %s=%q", name, value)
	}
	return err
}

// report describes a store now and as it was at an earlier time.
func report(t testing.TB, dir string, earlier time.Time, stamped bool) string {
	options := fsys.Options{ReadOnly: true, Warn: func(err error) { t.Errorf("warning: %v", err) }}
	store := open(t, dir, options)
	now, err := describe(store)
	must(t, err)
	options.At = earlier
	then, err := describe(open(t, dir, options))
	must(t, err)
	usage, err := store.Usage()
	must(t, err)
	text := fmt.Sprintf("%s\n%s\nnow: %d files, %d directories, %d bytes\n%s",
		formatTime(earlier), then, usage.Files, usage.Directories, usage.ContentBytes, now)
	if stamped {
		text += "\nby stamp:\n"
		must(t, store.Since(t.Context(), time.Time{}, func(item fsys.Item) error {
			text += fmt.Sprintf("%q\n", item.Path())
			return nil
		}))
	}
	return text
}

func TestFrozenStores(t *testing.T) {
	var flags fsrecord.Flags
	for variant, options := range variants {
		t.Run(variant, func(t *testing.T) {
			frozen, dir := frozenStore(variant), t.TempDir()
			want, err := os.ReadFile(frozen + ".txt")
			must(t, err)
			firstLine, _, _ := strings.Cut(string(want), "\n")
			earlier, err := time.Parse(time.RFC3339Nano, firstLine)
			must(t, err)
			must(t, os.CopyFS(dir, os.DirFS(frozen)))
			for _, entry := range entriesOf(t, dir) {
				flags |= entry.record.Flags
			}
			compare := func(when string) {
				if got := report(t, dir, earlier, options.AppendOnly); got != string(want) {
					t.Errorf("%s it holds\n%s\nwant\n%s", when, got, want)
				}
				checkClean(t, dir)
			}
			compare("with its own index")
			reindex(t, dir)
			compare("after a reindex")

			store := open(t, dir, fsys.Options{})
			before, err := describe(store)
			must(t, err)
			compact(t, store)
			if after, err := describe(store); err != nil || after != before {
				t.Errorf("after a compaction it holds\n%s%v\nwant\n%s", after, err, before)
			}
			must(t, store.WriteFile("a/new", []byte("new"), fs.ModePerm))
			must(t, store.Close())
			checkClean(t, dir)
		})
	}
	if want := fsrecord.DropsXattr<<1 - 1; flags != want {
		t.Errorf("the stores have records with the flags %b, want %b", flags, want)
	}
}
