package tree_test

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/seqfs/seqfs/tree"
)

// table is a tree whose IDs are positions, counted from 1.
type table []row

type row struct {
	path, contents string
	mode           fs.FileMode
}

func (t table) Stat(id tree.ID) (tree.Attr, error) {
	return tree.Attr{ID: id, Mode: t[id-1].mode | 0o644, Size: int64(len(t[id-1].contents))}, nil
}

func (t table) Lookup(dir tree.ID, name string) (tree.Attr, error) {
	i := slices.IndexFunc(t, func(r row) bool { return r.path == path.Join(t[dir-1].path, name) })
	if i < 0 {
		return tree.Attr{}, syscall.ENOENT
	}
	return t.Stat(tree.ID(i + 1))
}

func (t table) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	if t[dir-1].contents == "damaged" {
		return tree.ErrDamaged
	}
	for i := max(cursor, 1); i < uint64(len(t)); i++ {
		attr, _ := t.Stat(tree.ID(i + 1))
		if t[i].contents == "root again" {
			attr.ID = tree.Root
		}
		if path.Dir(t[i].path) == t[dir-1].path && !yield(tree.Entry{Name: path.Base(t[i].path), Cursor: i + 1, Attr: attr}) {
			break
		}
	}
	return nil
}

func (t table) ReadAt(id tree.ID, p []byte, offset int64) (int, error) {
	return copy(p, t[id-1].contents[min(int(offset), len(t[id-1].contents)):]), nil
}

func (table) Close() error { return nil }

var sample = table{
	{".", "", fs.ModeDir},
	{"z", "last by name", 0},
	{"dir", "", fs.ModeDir},
	{"dir/sub", "", fs.ModeDir},
	{"dir/sub/file", "hello", 0},
	{"dir/empty", "", 0},
	{"dir/link", "sub/file", fs.ModeSymlink},
}

func TestFS(t *testing.T) {
	if err := fstest.TestFS(tree.FS(sample), "z", "dir/sub/file", "dir/empty", "dir/link"); err != nil {
		t.Error(err)
	}
	if text, err := fs.ReadFile(tree.FS(sample), "dir/link"); string(text) != "hello" {
		t.Errorf("reading through a link gives %q, %v", text, err)
	}
}

func TestResolveStaysInTheTree(t *testing.T) {
	linked := append(slices.Clone(sample),
		row{"dir/absolute", "/z", fs.ModeSymlink}, row{"dir/climbs", "../../../z", fs.ModeSymlink},
		row{"deep", "dir/sub", fs.ModeSymlink}, row{"loop", "loop", fs.ModeSymlink}, row{"outside", "/etc/passwd", fs.ModeSymlink})
	for name, want := range map[string]string{
		"": ".", "/": ".", "../..": ".", "/dir//./sub/": "dir/sub", "dir/absolute": "z", "dir/climbs": "z",
		"deep/file": "dir/sub/file", "deep/../empty": "dir/empty",
	} {
		if got, err := tree.Resolve(linked, name); err != nil || linked[got.ID-1].path != want {
			t.Errorf("Resolve(%q) = %d, %v; want %s", name, got.ID, err, want)
		}
	}
	for name, want := range map[string]error{
		"loop": syscall.ELOOP, "outside": fs.ErrNotExist, "z/": syscall.ENOTDIR, "z/..": syscall.ENOTDIR,
		strings.Repeat("n", 256): syscall.ENAMETOOLONG,
	} {
		if _, err := tree.Resolve(linked, name); !errors.Is(err, want) {
			t.Errorf("Resolve(%q) = %v, want %v", name, err, want)
		}
	}
	if got, err := tree.ResolveLink(linked, "deep/../link"); err != nil || linked[got.ID-1].path != "dir/link" {
		t.Errorf("ResolveLink = %d, %v; want the link itself", got.ID, err)
	}
}

func TestWalk(t *testing.T) {
	broken := table{{".", "", fs.ModeDir}, {"bad", "damaged", fs.ModeDir}, {"cycle", "root again", fs.ModeDir}, {"good", "", 0}}
	for _, tc := range []struct {
		tree   table
		at     string
		answer error
		want   string
	}{
		{sample, "", nil, "z dir dir/sub dir/sub/file dir/empty dir/link"},
		{sample, "dir/sub", fs.SkipDir, "z dir dir/sub dir/empty dir/link"},
		{sample, "dir/sub/file", fs.SkipAll, "z dir dir/sub dir/sub/file"},
		{broken, "", nil, "bad bad! cycle cycle! good"},
	} {
		var seen []string
		err := tree.Walk(tc.tree, tree.Root, func(path string, entry tree.Entry) error {
			if errors.Is(entry.Err, tree.ErrDamaged) {
				path += "!"
			}
			if seen = append(seen, path); path == tc.at {
				return tc.answer
			}
			return nil
		})
		if got := strings.Join(seen, " "); err != nil || got != tc.want {
			t.Errorf("walked %q, %v; want %q", got, err, tc.want)
		}
	}
}
