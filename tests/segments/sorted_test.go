package segments_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/segment/sorted"
)

func TestMountedSegmentIsAFilePerKey(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, "fct sorted put segment a/b slash; seq 900000 > numbers")
	m := testkit.Mount(t, dir+"/segment")
	prints(t, m.Dir, `
		cat a%2Fb; echo
		echo one > log; echo two >> log; sed -i s/one/1/ log; chmod 640 log; touch -d @5 log
		cp "$1/numbers" large; printf X | dd of=large bs=1 seek=3000000 conv=notrunc status=none; mv large 100%25
		echo long > short; truncate -s 2 short; echo gone > gone; exec 3< gone; rm gone; cat <&3
		fct sorted get "$1/segment" log
		{ mkdir d; ln log hard; ln -s log soft; touch 5%; } 2>&1 | sed 's/.*: //' || true`,
		"slash\ngone\n1\ntwo\n"+strings.Repeat("Operation not permitted\n", 3)+"Invalid argument\n", dir)
	if refused := testkit.Try(t, "fct", "sorted", "put", m.Store, "k", "v"); refused.Code != 1 || !strings.Contains(refused.Stderr, m.Dir) {
		t.Errorf("a second writer: %+v", refused)
	}
	m.Remount()
	prints(t, m.Dir, `ls; stat -c '%a %Y' log; cat short; cmp -l "$1/numbers" 100%25 | wc -l || true; fct sorted list "$1/segment"
		filesys check --accurate "$1/segment" | cut -d: -f1`, "100%25\na%2Fb\nlog\nshort\n640 5\nlo1\n100%\na/b\nlog\nshort\nok\n", dir)
}

func fill(t *testing.T, dir string, count int) (names []string) {
	segment, err := sorted.Open(dir, sorted.Options{Write: true, Create: true})
	for i := 0; i < count && err == nil; i++ {
		names = append(names, fmt.Sprintf("key%05d", i))
		err = segment.Put([]byte(names[i]), nil)
	}
	if err != nil || segment.Close() != nil {
		t.Fatal("cannot fill the segment: ", err)
	}
	return names
}

func TestListingIsCompleteAcrossCompactions(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"rw", "ro"} {
		store := t.TempDir() + "/segment"
		want := fill(t, store, 4000)
		m := testkit.Mount(t, store, "-o", mode)
		listing, err := os.Open(m.Dir)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for err == nil {
			var names []string
			names, err = listing.Readdirnames(900)
			if got = append(got, names...); err == nil && mode == "rw" {
				err = os.Remove(m.Path(names[0]))
			} else if err == nil {
				testkit.Run(t, "fct", "sorted", "delete", store, names[0])
			}
			testkit.Run(t, "filesys", "compact", store)
		}
		if listing.Close(); !slices.Equal(got, want) {
			t.Errorf("%s: listed %d names of %d (%v)", mode, len(got), len(want), err)
		}
		prints(t, store, "ls *.delta", "000007.delta\n")
	}
}

func TestReadOnlyMountFollowsTheWriter(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	shell(t, dir, "fct sorted put segment a 1; fct sorted put segment b 2")
	m := testkit.Mount(t, dir+"/segment", "--ro")
	shows(t, m.Path("a"), "1")
	shows(t, m.Path("b"), "2")
	lacks(t, m.Path("c"))
	shell(t, dir, "fct sorted put segment a longer; fct sorted compact segment; fct sorted delete segment b; fct sorted put segment c 3")
	shows(t, m.Path("a"), "longer")
	shows(t, m.Path("c"), "3")
	lacks(t, m.Path("b"))
}

func TestKilledDaemonLosesNoClosedFile(t *testing.T) {
	t.Parallel()
	m := testkit.Mount(t, t.TempDir()+"/segment", "--create=sorted")
	for round := range 2 {
		shell(t, m.Dir, `for n in $(seq 12); do seq "$1" $((n * 12000)) > $n; done`, fmt.Sprint(round))
		m.Kill()
		testkit.Try(t, "seqfs", "unmount", m.Dir)
		m.Start()
		shell(t, m.Dir, `for n in $(seq 12); do seq "$1" $((n * 12000)) | cmp - $n; done; filesys check --accurate "$2"`, fmt.Sprint(round), m.Store)
	}
}

func TestRootLooksAfterAUsersSegmentWithoutTakingIt(t *testing.T) {
	testkit.NeedRoot(t)
	prints(t, t.TempDir(), `{
		fct sorted put s key flipped; chown -R 1234:1234 s; rm s/sorted.lock
		filesys compact s; sed -i s/flipped/flopped/ s/sorted.table; filesys repair s || true; filesys reindex s
	} > /dev/null 2>&1; ls s | xargs; find s ! -uid 1234`, "000003.bloom 000003.delta 000003.index damaged-000002 sorted.lock sorted.table\n")
}
