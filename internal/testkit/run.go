package testkit

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// commandTimeout turns a hung mount into a failed test.
const commandTimeout = 3 * time.Minute

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Command prepares one of our binaries to run under a timeout.
func Command(t testing.TB, name string, args ...string) *exec.Cmd {
	t.Helper()
	return Tool(t, Binary(t, name), args...)
}

// Tool prepares any program to run under a timeout.
func Tool(t testing.TB, program string, args ...string) *exec.Cmd {
	// Not t.Context, which has ended by the time that clean-ups unmount.
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	t.Cleanup(cancel)
	command := exec.CommandContext(ctx, program, args...)
	command.WaitDelay = 5 * time.Second
	return command
}

// Finish runs a prepared command to its end, whatever its exit code.
func Finish(t testing.TB, command *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr strings.Builder
	command.Stdout, command.Stderr = &stdout, &stderr
	var exit *exec.ExitError
	if err := command.Run(); err != nil && (!errors.As(err, &exit) || !exit.Exited()) {
		t.Fatalf("%s: %v\n%s", command, err, &stderr)
	}
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: command.ProcessState.ExitCode()}
}

// Succeed runs a prepared command that must exit 0, and returns its output.
func Succeed(t testing.TB, command *exec.Cmd) string {
	t.Helper()
	result := Finish(t, command)
	if result.Code != 0 {
		t.Fatalf("%s: exit %d\n%s%s", command, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// Try runs one of our binaries, whatever its exit code.
func Try(t testing.TB, name string, args ...string) Result {
	t.Helper()
	return Finish(t, Command(t, name, args...))
}

// Run runs one of our binaries, which must exit 0, and returns its output.
func Run(t testing.TB, name string, args ...string) string {
	t.Helper()
	return Succeed(t, Command(t, name, args...))
}

// Shell runs a bash script in dir, stopping at its first failure, and returns its
// output. The script gets args as $1 and on.
func Shell(t testing.TB, dir, script string, args ...string) string {
	t.Helper()
	command := Tool(t, "bash", append([]string{"-euo", "pipefail", "-c", script, "bash"}, args...)...)
	command.Dir = dir
	command.Env = append(os.Environ(), "LC_ALL=C", "TZ=UTC")
	return Succeed(t, command)
}
