package sorted

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/tree"
)

func openTree(t *testing.T, dir string, options Options) *writableTree {
	opened, err := OpenTree(dir, options)
	check(t, err)
	t.Cleanup(func() { check(t, opened.Close()) })
	return opened.(*writableTree)
}

func TestEveryKeyIsAFile(t *testing.T) {
	files := openTree(t, newDir(t), writing)
	long := strings.Repeat("k", 300)
	var names []string
	for _, key := range []string{"", ".", "..", ".seqfs", "a/b", "50%", "\x00\xff", "é", long + "1", long + "2"} {
		put(t, files.segment, key, "of "+key)
		names = append(names, keyname.Encode(key))
		if got, err := fs.ReadFile(tree.FS(files), keyname.Encode(key)); string(got) != "of "+key {
			t.Errorf("the file of %q holds %q (%v)", key, got, err)
		}
	}
	check(t, fstest.TestFS(tree.FS(files), names...))
	if _, err := files.Create(tree.Root, "50%", tree.NewFile{}); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("making a file whose name is no key's: %v", err)
	}
	if _, err := files.Create(tree.Root, "dir", tree.NewFile{Mode: fs.ModeDir}); !errors.Is(err, syscall.EPERM) {
		t.Errorf("making a directory: %v", err)
	}
}

func TestListingIsCompleteAcrossCompactions(t *testing.T) {
	files := openTree(t, newDir(t), writing)
	load(t, files.segment, 600)
	var cursor uint64
	seen := 0
	for more := true; more; {
		more = false
		check(t, files.List(tree.Root, cursor, func(entry tree.Entry) bool {
			if entry.Name != numbered(2*seen) {
				t.Fatalf("entry %d is %s", seen, entry.Name)
			}
			// One compaction falls inside each call and one between them, and each moves every key.
			if cursor, seen = entry.Cursor, seen+1; seen%50 == 0 {
				check(t, errors.Join(files.Remove(tree.Root, entry.Name), files.segment.Compact(t.Context())))
			}
			more = seen%100 == 0
			return !more
		}))
	}
	if seen != 600 {
		t.Errorf("listed %d keys of 600", seen)
	}
}

func TestListedKeysKeepTheirIDsWithoutNodes(t *testing.T) {
	files := openTree(t, newDir(t), writing)
	want := load(t, files.segment, 300)
	ids := map[string]tree.ID{}
	list := func() {
		t.Helper()
		check(t, files.List(tree.Root, 0, func(entry tree.Entry) bool {
			got, err := io.ReadAll(tree.NewReader(files, entry.Attr))
			found, _ := files.Lookup(tree.Root, entry.Name)
			if ids[entry.Name] = cmp.Or(ids[entry.Name], found.ID); entry.Attr.ID != ids[entry.Name] || string(got) != want[entry.Name] {
				t.Fatalf("%s has ID %d, want %d, and holds %q (%v)", entry.Name, entry.Attr.ID, ids[entry.Name], got, err)
			}
			return true
		}))
	}
	list()
	opened, moved, removed := numbered(0), numbered(2), numbered(4)
	handle, err := files.Open(ids[opened], 0)
	check(t, errors.Join(err, handle.Close(), files.Rename(tree.Root, moved, tree.Root, "new", tree.Replace), files.Remove(tree.Root, removed)))
	want["new"], ids["new"] = want[moved], ids[moved]
	list()
	files.nodes.start = files.nodes.start.Add(-time.Hour)
	for _, name := range []string{opened, moved, removed} {
		files.Forget(ids[name])
	}
	if len(files.nodes.byID) != 0 {
		t.Errorf("%d nodes are left", len(files.nodes.byID))
	}
	put(t, files.segment, moved, "other", removed, "other")
	for name, stale := range map[string]bool{opened: false, moved: true, removed: true} {
		if _, err := files.Stat(ids[name]); errors.Is(err, syscall.ESTALE) != stale {
			t.Errorf("the old ID of %s gives %v", name, err)
		}
	}
}

// Open files keep their contents through renames, removals, syncs and compactions.
func TestTreeModel(t *testing.T) {
	type file struct {
		id      tree.ID
		bytes   []byte
		handles []tree.Handle
	}
	for seed := range seeds(10) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random, dir, options := rand.New(rand.NewPCG(seed, 3)), newDir(t), writing
			options.CompactAtKeys = 5
			files, named := openTree(t, dir, options), map[string]*file{}
			for i := range 5 {
				put(t, files.segment, numbered(i), "listed")
			}
			check(t, files.List(tree.Root, 0, func(entry tree.Entry) bool {
				named[entry.Name] = &file{id: entry.Attr.ID, bytes: []byte("listed")}
				return true
			}))
			var opened []*file
			for range 400 {
				name, other := numbered(random.IntN(7)), numbered(random.IntN(7))
				f := named[name]
				switch n := random.IntN(10); {
				case f == nil:
					attr, err := files.Create(tree.Root, name, tree.NewFile{Mode: 0o600})
					check(t, err)
					named[name] = &file{id: attr.ID}
				case n < 2:
					handle, err := files.Open(f.id, 0)
					check(t, err)
					f.handles, opened = append(f.handles, handle), append(opened, f)
				case n < 5 && len(opened) > 0:
					f = opened[random.IntN(len(opened))]
					value, at := randomValue(random)+"!", random.IntN(len(f.bytes)+9)
					_, err := f.handles[0].WriteAt([]byte(value), int64(at))
					check(t, err)
					f.bytes = append(f.bytes, make([]byte, max(0, at+len(value)-len(f.bytes)))...)
					copy(f.bytes[at:], value)
				case n < 6:
					size := int64(random.IntN(3000))
					_, err := files.SetAttr(f.id, tree.AttrChange{Size: &size})
					check(t, err)
					f.bytes = append(f.bytes, make([]byte, size)...)[:size:size]
				case n < 7:
					check(t, errors.Join(files.Remove(tree.Root, name), files.Sync()))
					delete(named, name)
				case n < 8 && named[other] != nil:
					check(t, files.Rename(tree.Root, name, tree.Root, other, tree.Exchange))
					named[name], named[other] = named[other], f
				case n < 9:
					check(t, files.Rename(tree.Root, name, tree.Root, other, tree.Replace))
					delete(named, name)
					named[other] = f
				case len(opened) > 0:
					f, opened = opened[0], opened[1:]
					check(t, errors.Join(f.handles[0].Flush(), f.handles[0].Close()))
					f.handles = f.handles[1:]
				}
				for _, f := range opened {
					got := make([]byte, len(f.bytes)+1)
					if n, err := f.handles[0].ReadAt(got, 0); err != nil || string(got[:n]) != string(f.bytes) {
						t.Fatalf("an open file holds %d bytes (%v), want %d", n, err, len(f.bytes))
					}
				}
				if attr, err := files.Lookup(tree.Root, name); (err == nil) != (named[name] != nil) ||
					err == nil && (attr.ID != named[name].id || attr.Size != int64(len(named[name].bytes))) {
					t.Fatalf("%s is %+v (%v)", name, attr, err)
				}
			}
			check(t, files.Sync())
			want := contents{}
			for name, f := range named {
				want[name] = string(f.bytes)
			}
			if got, err := readDir(dir); err != nil || !maps.Equal(got, want) {
				t.Errorf("the segment holds %v (%v), want %v", got, err, want)
			}
		})
	}
}

// Saving by rename never hides a name from a listing, nor shows part of a value.
func TestListingsBesideWriters(t *testing.T) {
	options := writing
	options.CompactAtKeys, options.SyncInterval = 7, 2*time.Millisecond
	files := openTree(t, newDir(t), options)
	load(t, files.segment, 40)
	var workers sync.WaitGroup
	for worker := range 2 {
		workers.Go(func() {
			for i := range 100 {
				draft, name := fmt.Sprint("draft", worker), numbered(2*(i%40))
				attr, err := files.Create(tree.Root, draft, tree.NewFile{})
				if err == nil {
					_, err = files.WriteAt(attr.ID, []byte("saved as "+name), 0)
				}
				if err = errors.Join(err, files.Rename(tree.Root, draft, tree.Root, name, tree.Replace)); err != nil {
					t.Error(err)
				}
			}
		})
		workers.Go(func() {
			for range 50 {
				whole := 0
				err := files.List(tree.Root, 0, func(entry tree.Entry) bool {
					if files.Forget(entry.Attr.ID); strings.HasPrefix(entry.Name, "key") && entry.Attr.Size == 18 {
						whole++
					}
					return true
				})
				if err != nil || whole != 40 {
					t.Errorf("a listing has %d whole files of 40 (%v)", whole, err)
				}
			}
		})
	}
	workers.Wait()
}
