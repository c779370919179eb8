package cli

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
)

// patienceMillis is how long a poll waits before it looks at its context again.
const patienceMillis = 100

// Stdin returns standard input as a reader that Ctrl-C interrupts.
func Stdin(cmd *cobra.Command) io.Reader {
	if file, ok := cmd.InOrStdin().(*os.File); ok {
		return Interruptible(cmd.Context(), file)
	}
	return cmd.InOrStdin()
}

// Interruptible reads a file, a pipe or a terminal until ctx ends.
func Interruptible(ctx context.Context, file *os.File) io.Reader { return interruptible{ctx, file} }

type interruptible struct {
	ctx  context.Context
	file *os.File
}

func (r interruptible) Read(p []byte) (int, error) {
	for r.ctx.Err() == nil {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(r.file.Fd()), Events: unix.POLLIN}}, patienceMillis)
		if errors.Is(err, unix.EINTR) || err == nil && ready == 0 {
			continue
		}
		n, err := r.file.Read(p)
		// Ctrl-C ends the pipe's writer too, and what it left must not pass for the whole.
		if err != nil && r.ctx.Err() != nil {
			break
		}
		return n, err
	}
	return 0, r.ctx.Err()
}

// WhileRead returns the command's context, ended early if the pipe on standard
// output loses its reader. A command that waits would not notice until its next line.
func WhileRead(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(cmd.Context())
	if file, ok := cmd.OutOrStdout().(*os.File); ok {
		go func() {
			for ctx.Err() == nil {
				if ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(file.Fd())}}, patienceMillis); ready > 0 {
					cancel()
				}
			}
		}()
	}
	return ctx, cancel
}
