package harness

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

// patience is how long a process may take to come up, or to end when told to.
const patience = time.Minute

// Command prepares a command. The names seqfs, filesys and fct mean those under test.
func (e *Env) Command(name string, args ...string) *exec.Cmd {
	switch name {
	case "seqfs", "filesys", "fct":
		name = filepath.Join(e.Bin, name)
	default:
		// A plain user's PATH lacks the directory that mkfs is in.
		if _, err := exec.LookPath(name); err != nil {
			if path, err := exec.LookPath("/usr/sbin/" + name); err == nil {
				name = path
			}
		}
	}
	cmd := exec.CommandContext(e.ctx, name, args...)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = patience
	return cmd
}

// Run runs a command, which must succeed, and returns its standard output.
func (e *Env) Run(name string, args ...string) []byte {
	var output bytes.Buffer
	cmd := e.Command(name, args...)
	cmd.Stdout = &output
	e.Start(cmd).Wait()
	return output.Bytes()
}

// Process is a command that has been started.
type Process struct {
	PID    int
	env    *Env
	cmd    *exec.Cmd
	stderr bytes.Buffer
	memory *Gauge
	done   chan struct{}
	err    error
}

// Start starts a command, and stops it at the end of the scope if it still runs.
func (e *Env) Start(cmd *exec.Cmd) *Process {
	p := &Process{env: e, cmd: cmd, done: make(chan struct{})}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	e.Check(nil)
	if err := cmd.Start(); err != nil {
		e.Failf("%w; bench/README.md lists the tools needed", err)
	}
	p.PID = cmd.Process.Pid
	p.memory = e.WatchMemory(p.PID)
	go func() {
		p.err = cmd.Wait()
		p.memory.stop()
		close(p.done)
	}()
	e.Cleanup(p.Stop)
	return p
}

// Wait waits for the process, which must succeed, and returns its peak anonymous memory.
func (p *Process) Wait() (peak float64) {
	<-p.done
	if p.err != nil {
		p.env.Failf("%s: %w\n%s", strings.Join(p.cmd.Args, " "), p.err, bytes.TrimSpace(p.stderr.Bytes()))
	}
	return p.memory.Peak()
}

// Ended reports whether the process has exited.
func (p *Process) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Stop ends the process with SIGTERM, or failing that SIGKILL, and waits for it.
func (p *Process) Stop() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // fails if it has ended
	select {
	case <-p.done:
	case <-time.After(patience):
		p.Kill()
	}
}

// Kill ends the process as a crash would, and waits for it.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	<-p.done
}

// Output sums up what a command printed.
type Output struct {
	Bytes, Lines int64
	Digest       uint64
}

func (o Output) String() string { return fmt.Sprintf("%d bytes, xxhash %016x", o.Bytes, o.Digest) }

// Drain runs a command into a pipe and reads it all. A pipe matters: tar does not
// read the files when it writes to /dev/null.
func (e *Env) Drain(cmd *exec.Cmd) Output {
	// A blocking pipe costs fewer system calls than one of the os package.
	var ends [2]int
	e.Check(unix.Pipe2(ends[:], unix.O_CLOEXEC))
	reader, writer := os.NewFile(uintptr(ends[0]), "pipe"), os.NewFile(uintptr(ends[1]), "pipe")
	defer reader.Close()
	defer writer.Close()
	cmd.Stdout = writer
	process := e.Start(cmd)
	e.Check(writer.Close())

	var output Output
	digest := xxhash.New()
	buffer := make([]byte, 64<<10)
	for {
		n, err := reader.Read(buffer)
		if err == io.EOF {
			break
		}
		e.Check(err)
		output.Bytes += int64(n)
		output.Lines += int64(bytes.Count(buffer[:n], []byte{'\n'}))
		_, _ = digest.Write(buffer[:n])
	}
	process.Wait()
	output.Digest = digest.Sum64()
	return output
}

// Await polls until ready reports true, and fails if that takes a minute.
func (e *Env) Await(what string, ready func() bool) {
	for start := time.Now(); !ready(); time.Sleep(time.Millisecond) {
		e.Check(nil)
		if time.Since(start) > patience {
			e.Failf("gave up waiting for %s", what)
		}
	}
}
