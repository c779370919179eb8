package cli_test

import (
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestBesideAMount(t *testing.T) {
	dir, store := newStore(t)
	mount := testkit.Mount(t, store)
	shell(t, mount.Dir, `seq 400000 >big; echo kept >file; sync big; rm big; sync file`)
	for _, flag := range []string{"-f", "--dry-run"} {
		if result := testkit.Try(t, "filesys", "rm", flag, store, "file"); result.Code != 1 || !strings.Contains(result.Stderr, mount.Dir) {
			t.Errorf("rm %s is not told of the mount: %+v", flag, result)
		}
	}
	got := shell(t, dir, `filesys compact s >/dev/null; filesys check s >/dev/null; filesys cat s file; cat "$1"; find s/fs.data -size +1M`, mount.Path("file"))
	if got != "kept\nkept\n" {
		t.Errorf("after compacting the mounted store: %q", got)
	}
}

func TestStatOfTheLargestFile(t *testing.T) {
	dir, store := newStore(t)
	mount := testkit.Mount(t, store)
	got := shell(t, dir, `truncate -s 9223372036854775807 "$1/huge"; echo more >"$1/small"; sync "$1/small"; filesys stat s`, mount.Dir)
	if !strings.Contains(got, "contents:    8.0 EiB") {
		t.Errorf("stat prints:\n%s", got)
	}
}

func TestImportPassesOverTheStoresOwnMount(t *testing.T) {
	dir, store := newStore(t)
	shell(t, dir, `echo text | filesys put s file`)
	mount := testkit.Mount(t, store, "--ro")
	if got := shell(t, dir, `filesys import s "$1/.." >/dev/null 2>&1; filesys ls -R s`, mount.Dir); strings.Contains(got, "mnt") {
		t.Errorf("the store holds %q", got)
	}
}

func TestThePastIsRestoredOntoTheMount(t *testing.T) {
	dir, store := newStore(t)
	before := shell(t, dir, `echo text | filesys put s dir/file; date +@%s.%N`)
	past := testkit.Mount(t, store, "--at", before)
	shell(t, dir, `filesys rm -r s dir; filesys import --into again s "$1"`, past.Dir)
	live := testkit.Mount(t, store)
	if got := shell(t, dir, `filesys export --at "$2" s "$1" >/dev/null; cat "$1"/{.,again}/dir/file`, live.Dir, before); got != "text\ntext\n" {
		t.Errorf("restored %q", got)
	}
}
