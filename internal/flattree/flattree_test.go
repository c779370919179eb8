package flattree

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"pgregory.net/rapid"

	"github.com/seqfs/seqfs/archive"
	. "github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/tree"
)

func newKvseq(t Failer) *kvseq.File {
	path := Disk(t).Path("kv")
	Must(t, kvseq.Create(path, kvseq.Layout{DeleteFlag: true}))
	file, err := kvseq.Open(path, kvseq.Options{Write: true})
	Must(t, err)
	return file
}

func treeOf(t Failer, file *kvseq.File) *Tree {
	Must(t, file.Sync())
	opened, err := OpenKvseq(file.Path(), kvseq.Options{}, nil)
	Must(t, err)
	t.Cleanup(func() { opened.Close() })
	return opened
}

func add(t Failer, file *kvseq.File, key, value string) kvseq.Pointer {
	pointer, err := file.Append([]byte(key), []byte(value))
	Must(t, err)
	return pointer
}

// files lists a tree one entry at a time, and reads each file by its name.
func files(t Failer, from *Tree) map[string]string {
	found := map[string]string{}
	for cursor, more := uint64(0), true; more; {
		more = false
		Must(t, from.List(tree.Root, cursor, func(entry tree.Entry) bool {
			contents, err := fs.ReadFile(tree.FS(from), entry.Name)
			if _, twice := found[entry.Name]; twice {
				t.Fatal("listed twice: ", entry.Name)
			}
			Must(t, err)
			found[entry.Name], cursor, more = string(contents), entry.Cursor, true
			return false
		}))
	}
	return found
}

func TestTreeFollowsItsKvseq(t *testing.T) {
	keys := []string{"", ".", "a/b", "50%", "\xff\x00", "plain", strings.Repeat("long", 100), strings.Repeat("long", 101)}
	Property(t, func(t *rapid.T) {
		file, model, checkpointed := newKvseq(t), map[string]string{}, map[string]string{}
		shown := treeOf(t, file)
		for i := range 20 {
			key := rapid.SampledFrom(keys).Draw(t, "key")
			switch rapid.IntRange(0, 5).Draw(t, "operation") {
			case 0:
				Must(t, file.Checkpoint())
				if entry, err := file.Find([]byte(key)); err == nil {
					Must(t, file.Delete(entry.Pointer))
				}
				delete(model, keyname.Encode(key))
				checkpointed = maps.Clone(model)
			case 1:
				Must(t, file.Rollback())
				model = maps.Clone(checkpointed)
			default:
				add(t, file, key, fmt.Sprint(i))
				model[keyname.Encode(key)] = fmt.Sprint(i)
			}
			if Must(t, file.Sync()); rapid.Bool().Draw(t, "look") {
				_, err := shown.catchUp()
				usage, _ := shown.Usage()
				if got := files(t, shown); err != nil || !maps.Equal(got, model) || usage.Files != int64(len(model)) {
					t.Fatalf("the tree has %q and %+v, %v; want %q", got, usage, err, model)
				}
			}
		}
	})
}

func TestTableOfNamesGrows(t *testing.T) {
	file := newKvseq(t)
	shown := treeOf(t, file)
	for i := range 3000 {
		add(t, file, fmt.Sprint(i%2000), fmt.Sprint(i))
	}
	Must(t, file.Sync())
	changes, err := shown.catchUp()
	if got := files(t, shown); err != nil || len(got) != 2000 || got["5"] != "2005" || changes[0] != (tree.Change{}) {
		t.Errorf("%d files, changes %v, %v", len(got), changes, err)
	}
}

func TestDamageNeverShowsAnOlderVersion(t *testing.T) {
	file := newKvseq(t)
	add(t, file, "k", "old")
	newer := add(t, file, "k", "new")
	add(t, file, "later", "fine")
	Must(t, file.Sync())
	Flip(t, file.Path(), int64(newer)+2)
	shown := treeOf(t, file)
	for name, want := range map[string]error{"k": tree.ErrDamaged, "unknown": tree.ErrDamaged, "later": nil} {
		_, err := shown.Lookup(tree.Root, name)
		Want(t, err, want)
	}
	unreadable := map[string]bool{}
	Want(t, shown.List(tree.Root, 0, func(entry tree.Entry) bool { unreadable[entry.Name] = entry.Err != nil; return true }), tree.ErrDamaged)
	if !maps.Equal(unreadable, map[string]bool{"k": true, "later": false}) {
		t.Errorf("listed %v", unreadable)
	}
}

func TestArchiveIsAStandardFileSystem(t *testing.T) {
	path, when := Disk(t).Path("ar"), time.Unix(1e9, 1)
	a, err := archive.Open(path, archive.Options{Write: true})
	Must(t, err)
	for _, name := range []string{"a", "dir/b", "a"} {
		Must(t, a.Add(archive.Header{Name: name, Time: when, Gzip: name == "a"}, strings.NewReader(name+name)))
	}
	Must(t, a.Close())
	shown, err := OpenArchive(path, nil)
	Must(t, err)
	defer shown.Close()
	Must(t, fstest.TestFS(tree.FS(shown), "a", "dir%2Fb"))
	attr, err := shown.Lookup(tree.Root, "a")
	if _, missing := shown.Stat(1 << 40); !attr.Mtime.Equal(when) || attr.Mode != 0o444 || !errors.Is(missing, syscall.ENOENT) {
		t.Errorf("attributes %+v, %v; of an unknown ID: %v", attr, err, missing)
	}
}
