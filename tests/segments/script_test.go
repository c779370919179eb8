// Package segments_test drives bundles and sorted segments through the commands and through mounts.
package segments_test

import (
	"os"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestScripts(t *testing.T) { testkit.Scripts(t, "testdata", "fct", "filesys") }

// shell runs a script that has our commands on its path.
func shell(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	return testkit.Shell(t, dir, "PATH=$1; shift\n"+script, append([]string{testkit.Path(t, "fct", "filesys", "seqfs")}, args...)...)
}

func prints(t *testing.T, dir, script, want string, args ...string) {
	t.Helper()
	if got := shell(t, dir, script, args...); got != want {
		t.Errorf("%s\nprinted %.900q\nwant    %.900q", script, got, want)
	}
}

func shows(t *testing.T, path, want string) {
	t.Helper()
	testkit.Eventually(t, path+" to hold "+want, func() bool {
		got, err := os.ReadFile(path)
		return err == nil && string(got) == want
	})
}

func lacks(t *testing.T, path string) {
	t.Helper()
	testkit.Eventually(t, path+" to be missing", func() bool {
		_, err := os.Lstat(path)
		return os.IsNotExist(err)
	})
}
