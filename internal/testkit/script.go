package testkit

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/seqfs/seqfs/internal/timespec"
)

// Scripts runs the testscript files in dir, with the named binaries on the PATH
// and the commands exits, now and flip.
func Scripts(t *testing.T, dir string, names ...string) {
	path := Path(t, names...)
	testscript.Run(t, testscript.Params{
		Dir:      dir,
		Deadline: time.Now().Add(3 * time.Minute),
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", path)
			env.Setenv("LC_ALL", "C")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "now": now, "flip": flip},
	})
}

// exits CODE PROGRAM ARG... runs a program that must end with that code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	if err, exit := ts.Exec(args[1], args[2:]...), new(*exec.ExitError); errors.As(err, exit) {
		code = (*exit).ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

// now NAME sets a variable to the time.
func now(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv(args[0], timespec.Format(time.Now()))
}

// flip FILE TEXT damages the first place where a file holds the text.
func flip(ts *testscript.TestScript, _ bool, args []string) {
	contents := []byte(ts.ReadFile(args[0]))
	at := bytes.Index(contents, []byte(args[1]))
	if at < 0 {
		ts.Fatalf("%s does not hold %q", args[0], args[1])
	}
	contents[at] ^= 1
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), contents, 0o600))
}
