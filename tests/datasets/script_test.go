// Package datasets_test drives datasets through filesys and real mounts.
package datasets_test

import (
	"os"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestScripts(t *testing.T) { testkit.Scripts(t, "testdata", "filesys") }

// shell runs a script with our commands on the PATH, and returns its output.
func shell(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	command := testkit.Tool(t, "bash", append([]string{"-euo", "pipefail", "-c", script, "bash"}, args...)...)
	command.Dir, command.Env = dir, append(os.Environ(), "PATH="+testkit.Path(t, "filesys", "seqfs"), "LC_ALL=C")
	return testkit.Succeed(t, command)
}

func expect(t *testing.T, dir, script, want string, args ...string) {
	t.Helper()
	if got := shell(t, dir, script, args...); got != want {
		t.Errorf("%s\nprinted %.600q\nwant    %.600q", script, got, want)
	}
}
