package containers_test

import (
	"os"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// shell runs a script that has our commands on its path.
func shell(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	return testkit.Shell(t, dir, "PATH=$1; shift\n"+script, append([]string{testkit.Path(t, "fct", "filesys")}, args...)...)
}

func holds(path, want string) func() bool {
	return func() bool {
		got, err := os.ReadFile(path)
		return err == nil && string(got) == want
	}
}

func missing(path string) func() bool {
	return func() bool {
		_, err := os.Stat(path)
		return os.IsNotExist(err)
	}
}

func TestMountedKvseq(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `
		fct create --delete-flag f
		seq 3000 | sed 's/.*/k&\tv&/' | fct add --batch f
		head -c 3000000 /dev/urandom > big
		fct add f a/b --file big
		fct add f k1 newer
		fct delete f k2`)
	m := testkit.Mount(t, dir+"/f")
	got := shell(t, dir, `cmp big "$1/a%2Fb"; ls "$1" | wc -l; cat "$1/k1" "$1/k3000"; touch "$1/new" 2>&1 || true`, m.Dir)
	if !strings.HasPrefix(got, "3000\nnewerv3000") || !strings.Contains(got, "Read-only file system") {
		t.Errorf("the mount shows %q", got)
	}
	if refused := testkit.Try(t, "fct", "superblock", m.Store, "--set", "MINE=1"); refused.Code != 1 || !strings.Contains(refused.Stderr, "in use") {
		t.Errorf("setting a variable of a mounted file: %+v", refused)
	}

	testkit.Eventually(t, "the deleted key to be missing", missing(m.Path("k2")))
	shell(t, dir, "fct add f k2 back; fct add --no-checkpoint f k1 draft")
	testkit.Eventually(t, "a new key to show", holds(m.Path("k2"), "back"))
	testkit.Eventually(t, "a new value to show", holds(m.Path("k1"), "draft"))
	shell(t, dir, "fct rollback f; fct delete f k3000")
	testkit.Eventually(t, "the rollback to show", holds(m.Path("k1"), "newer"))
	testkit.Eventually(t, "the deletion to show", missing(m.Path("k3000")))
}

func TestMountedArchive(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `
		seq 500000 > numbers
		fct archive add --gzip --time @1000000000.5 a numbers
		fct archive add --name plain a numbers`)
	m := testkit.Mount(t, dir+"/a")
	got := shell(t, dir, `tail -c 7 "$1/numbers"; cmp numbers "$1/numbers"; cmp numbers "$1/plain"; stat -c %.1Y "$1/numbers"`, m.Dir)
	if got != "500000\n1000000000.5\n" {
		t.Errorf("the mount shows %q", got)
	}
	shell(t, dir, "printf later | fct archive add --name plain a")
	testkit.Eventually(t, "the later element to show", holds(m.Path("plain"), "later"))
}

func TestContainersOnAMountedStore(t *testing.T) {
	dir := t.TempDir()
	m := testkit.Mount(t, dir+"/store", "--create")
	got := shell(t, m.Dir, `
		fct create f; fct add f k v > /dev/null; fct index f x; fct get --index x f k
		fct archive add a f; fct archive get a f | cmp - f`)
	if got != "v" {
		t.Errorf("read %q", got)
	}
	for _, name := range []string{"fs.data", "fs.idx"} {
		if refused := testkit.Try(t, "fct", "superblock", m.Store+"/"+name, "--force", "--set", "MINE=1"); !strings.Contains(refused.Stderr, "in use") {
			t.Errorf("setting a variable of %s: %+v", name, refused)
		}
	}
}
