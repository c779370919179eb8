package bundle

import (
	"bytes"
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/tree"
)

func TestCombineKeepsDeadBytesAndMergeDropsThem(t *testing.T) {
	folder := newFolder(t)
	bundles := []string{add(t, folder, files{"a": "shadowed", "b": "deleted", "c": "kept"}), add(t, folder, files{"a": "winner"})}
	check(t, Delete(bundles[1], "b"))
	for name, join := range map[string]func(string, JoinOptions) (Joined, error){
		"combine": func(to string, options JoinOptions) (Joined, error) {
			return Combine(t.Context(), to, bundles, options)
		},
		"merge": func(to string, options JoinOptions) (Joined, error) { return Merge(t.Context(), to, bundles, options) },
	} {
		output := newFolder(t)
		planned, err := join(output, JoinOptions{DryRun: true})
		if _, statErr := disk.Stat(output); err != nil || statErr == nil || planned != (Joined{Files: 2, DeadBytes: 15}) {
			t.Errorf("%s: a dry run gives %+v, %v, and its folder %v", name, planned, err, statErr)
		}
		joined, err := join(output, JoinOptions{})
		check(t, err)
		r := open(t, joined.Path, Options{})
		expect(t, r, files{"a": "winner", "c": "kept"})
		raw := readFile(t, joined.Path)
		if bytes.Contains(raw, []byte("shadowed")) != (name == "combine") || bytes.Contains(raw, []byte("deleted")) != (name == "combine") {
			t.Errorf("%s does the wrong thing with dead bytes", name)
		}
		if kept := r.Bundles()[0].Tombstones; kept != 1 {
			t.Errorf("%s keeps %d tombstones", name, kept)
		}
	}
}

func TestJoiningDifferentIndexesTakesAName(t *testing.T) {
	folder := newFolder(t)
	bundles := append(commit(t, Exporter{Source: makeDir(t, files{"a": "1"}), Output: folder, IndexName: "books"}), add(t, folder, files{"b": "2"}))
	if _, err := Combine(t.Context(), folder, bundles, JoinOptions{}); err == nil || !strings.Contains(err.Error(), `"books"`) {
		t.Errorf("joining two indexes: %v", err)
	}
	_, err := Combine(t.Context(), folder, bundles, JoinOptions{IndexName: "both"})
	check(t, err)
	expect(t, open(t, folder, Options{IndexName: "both"}), files{"a": "1", "b": "2"})
	expect(t, open(t, folder, Options{IndexName: "books"}), files{"a": "1"})
	if _, err := Open(folder, Options{IndexName: "boks"}); err == nil || !strings.Contains(err.Error(), `["books" "both" "default"]`) {
		t.Errorf("opening a mistyped index: %v", err)
	}
}

func TestTombstoneThatComesDuringAJoinIsKept(t *testing.T) {
	folder := newFolder(t)
	old := add(t, folder, files{"a": "1", "b": "2"})
	joined, err := Merge(t.Context(), folder, []string{old}, JoinOptions{Progress: func(_, _ int64) { check(t, Delete(old, "a")) }})
	check(t, err)
	expect(t, open(t, joined.Path, Options{}), files{"b": "2"})
}

func TestJoiningNeverMakesDamageLookSound(t *testing.T) {
	folder := newFolder(t)
	old := add(t, folder, files{"bad": "to be flipped", "good": "2"})
	writeFile(t, old, bytes.Replace(readFile(t, old), []byte("flipped"), []byte("flopped"), 1))
	combined, err := Combine(t.Context(), folder, []string{old}, JoinOptions{})
	check(t, err)
	if _, err := readPath(combined.Path); !errors.Is(err, tree.ErrDamaged) {
		t.Errorf("reading the combined bundle: %v", err)
	}
	if _, err := Merge(t.Context(), folder, []string{old}, JoinOptions{}); !errors.Is(err, tree.ErrDamaged) || !strings.Contains(err.Error(), `"bad"`) {
		t.Errorf("merging: %v", err)
	}
	check(t, Delete(old, "bad"))
	merged, err := Merge(t.Context(), folder, []string{old}, JoinOptions{})
	check(t, err)
	expect(t, open(t, merged.Path, Options{}), files{"good": "2"})
}

func TestJoinChecksForRoomFirst(t *testing.T) {
	d := crashdisk.New(crashdisk.Options{Capacity: 50_000})
	defer d.Close()
	old := add(t, newFolder(t), files{"a": noise(60_000)})
	_, err := Combine(t.Context(), d.Path("out"), []string{old}, JoinOptions{})
	if !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), "needs 60000 bytes") {
		t.Errorf("combining onto a small disk: %v", err)
	}
	expectEmpty(t, d.Path("out"))
}
