package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// startedVariable marks the copy of the command that is to be the daemon. That copy
// reports on descriptor 3 until its mount is up.
const (
	startedVariable = "_SEQFS_DAEMON"
	reportFD        = 3
)

type startReport struct {
	Warning string `json:"warning,omitempty"`
	Failure string `json:"failure,omitempty"`
	Ready   bool   `json:"ready,omitempty"`
}

// Background runs the mount in a copy of this process that has left the terminal,
// and returns once the mount answers. In that copy it returns when the mount ends.
func Background(ctx context.Context, config Config, warn func(string)) error {
	if os.Getenv(startedVariable) == "" {
		return spawn(ctx, warn)
	}
	os.Unsetenv(startedVariable)
	syscall.CloseOnExec(reportFD)
	parent := reportPipe{os.NewFile(reportFD, "starter")}
	err := Run(ctx, config, parent)
	if err != nil {
		parent.send(startReport{Failure: err.Error()})
	}
	return err
}

type reportPipe struct{ file *os.File }

// send ignores a starter that has gone.
func (p reportPipe) send(report startReport) { _ = json.NewEncoder(p.file).Encode(report) }
func (p reportPipe) Warn(err error)          { p.send(startReport{Warning: err.Error()}) }

func (p reportPipe) Ready() {
	p.send(startReport{Ready: true})
	p.file.Close()
}

func spawn(ctx context.Context, warn func(string)) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	reports, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer reports.Close()
	// A pipe or lock inherited from the shell must not stay open for the mount's life.
	_ = unix.CloseRange(reportFD, math.MaxUint32, unix.CLOSE_RANGE_CLOEXEC)
	child := &exec.Cmd{
		Path: program, Args: os.Args, Env: append(os.Environ(), startedVariable+"=1"),
		ExtraFiles: []*os.File{theirs}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = child.Start()
	theirs.Close()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	for decoder := json.NewDecoder(reports); ; {
		var report startReport
		err := decoder.Decode(&report)
		switch {
		case report.Warning != "":
			warn(report.Warning)
			continue
		case report.Ready && ctx.Err() == nil:
			return nil
		}
		exit := child.Wait()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			return fmt.Errorf("the daemon ended before it had mounted (%w); add --foreground to see why", exit)
		}
		return errors.New(report.Failure)
	}
}

// notifyServiceManager tells systemd that a unit of Type=notify is ready.
func notifyServiceManager() {
	if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" {
		if conn, err := net.Dial("unixgram", socket); err == nil {
			_, _ = conn.Write([]byte("READY=1")) // systemd reports its absence
			conn.Close()
		}
	}
}
