package fsys_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/tree"
)

func TestFileCostsAtMost160Bytes(t *testing.T) {
	const files = 20_000
	for variant, perDirectory := range map[string]int{"hashed": 50, "append": files} {
		store, dir := create(t, variants[variant])
		contents, payload := make([]byte, 1024), 0
		for i := range files {
			parent, name := fmt.Sprint(i/perDirectory), fmt.Sprintf("file-%d.txt", i)
			must(t, errors.Join(store.MkdirAll(parent, 0o755), store.WriteFile(parent+"/"+name, contents, 0o644)))
			payload += len(name) + len(contents)
		}
		must(t, store.Close())
		total := 0
		for _, file := range snapshot(t, dir) {
			total += len(file)
		}
		if cost := (total - payload) / files; cost > 160 || cost < 0 {
			t.Errorf("%s: a file costs %d bytes beyond its name and contents", variant, cost)
		} else {
			t.Logf("%s: %d bytes a file", variant, cost)
		}
	}
}

func TestSmallChangeToALargeFileCostsLittle(t *testing.T) {
	store, _ := create(t, fsys.Options{})
	contents := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(contents)
	must(t, store.WriteFile("large", contents, 0o644))
	f, err := store.OpenFile("large", os.O_RDWR, 0)
	must(t, err)
	stored := func() int64 {
		must(t, store.Sync())
		usage, err := store.Usage()
		must(t, err)
		return usage.LiveBytes + usage.DeadBytes
	}
	for name, change := range map[string]func() error{
		"append":    func() error { return appendTo(store, "large", "x") },
		"overwrite": func() error { _, err := f.WriteAt([]byte("x"), 3<<20); return err },
		"truncate":  func() error { return f.Truncate(5 << 20) },
		"chmod":     func() error { return store.Chmod("large", 0o600) },
	} {
		before := stored()
		must(t, change())
		if grown := stored() - before; grown <= 0 || grown > 100 {
			t.Errorf("%s added %d bytes", name, grown)
		}
	}
}

func TestLookUpsDoNotAllocate(t *testing.T) {
	store, dir := create(t, fsys.Options{})
	var names []string
	for i := range 2000 {
		names = append(names, fmt.Sprintf("file-%d", i))
		write(t, store, names[i], "contents")
	}
	must(t, errors.Join(store.MkdirAll("a/b", 0o755), store.Link(names[0], "a/b/deep")))
	measure := func(where string, store *fsys.FS) {
		byID, buffer, next := store.Tree(), make([]byte, 100), 0
		for call, run := range map[string]func(name string) error{
			"Stat":           func(name string) error { _, err := store.Stat(name); return err },
			"Stat of a path": func(string) error { _, err := store.Stat("a/b/deep"); return err },
			"AppendContents": func(name string) error { _, err := store.AppendContents(buffer[:0], name); return err },
			"Lookup and ReadAt": func(name string) error {
				attr, err := byID.Lookup(tree.Root, name)
				if err == nil {
					_, err = byID.ReadAt(attr.ID, buffer, 0)
				}
				return err
			},
		} {
			if allocations := testing.AllocsPerRun(1000, func() {
				next = (next + 617) % len(names)
				if err := run(names[next]); err != nil {
					t.Fatal(err)
				}
			}); allocations > 0 {
				t.Errorf("%s, with the index %s: %v allocations", call, where, allocations)
			}
		}
	}
	measure("in memory", store)
	must(t, store.Close())
	measure("on disk", open(t, dir, fsys.Options{ReadOnly: true}))
}
