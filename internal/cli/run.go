// Package cli is what the three commands share: exit codes, signals, output for
// people and for scripts, progress bars, and the manual made from their help.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// The exit codes that scripts rely on.
const (
	ExitDone   = 0
	ExitFailed = 1
	ExitUsage  = 2
	// ExitFlawed is for work that ran to its end but found damage or rejected input.
	ExitFlawed = 3
)

type exitError struct {
	code int
	error
}

func (e exitError) Unwrap() error { return e.error }

// Usagef returns an error that ends the command with [ExitUsage].
func Usagef(format string, args ...any) error {
	return exitError{ExitUsage, fmt.Errorf(format, args...)}
}

// Flawedf returns an error that ends the command with [ExitFlawed].
func Flawedf(format string, args ...any) error {
	return exitError{ExitFlawed, fmt.Errorf(format, args...)}
}

// Main runs root on the process's arguments and exits. The first SIGINT or
// SIGTERM cancels the command's context; a second ends the process.
func Main(root *cobra.Command) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	// A closed pipe must come back as an error, so that stores are closed in order.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	os.Exit(Run(ctx, root, os.Args[1:]))
}

// Run adds --version and the manual's generator to root, runs it, prints its
// error and returns the exit code. Commands use RunE: any error from before it
// starts counts as wrong usage.
func Run(ctx context.Context, root *cobra.Command, args []string) int {
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetArgs(append([]string{}, args...))
	root.Version = Release()
	root.SetVersionTemplate(versionText(root.Name()))
	root.SetFlagErrorFunc(suggestFlag)
	addManual(root)
	started := false
	prepare(root, &started)

	out := newOutput(root.OutOrStdout(), root.ErrOrStderr())
	cmd, err := root.ExecuteContextC(context.WithValue(ctx, outputKey{}, out))
	if flushErr := out.Flush(); err == nil {
		err = flushErr
	}
	var exit exitError
	switch {
	case err == nil:
		return ExitDone
	case !started:
		exit.code = ExitUsage
	case errors.As(err, &exit):
	case readerLeft(err):
		return ExitDone
	case ctx.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(ctx))):
		err, exit.code = errors.New("interrupted"), ExitFailed
	default:
		exit.code = ExitFailed
	}
	out.message(root.Name(), err.Error())
	if exit.code == ExitUsage {
		fmt.Fprintf(root.ErrOrStderr(), "See: %s --help\n", cmd.CommandPath())
	}
	return exit.code
}

// readerLeft tells "| head" from a broken connection to anything else.
func readerLeft(err error) bool {
	var failed *fs.PathError
	return errors.As(err, &failed) && failed.Path == os.Stdout.Name() && errors.Is(failed, syscall.EPIPE)
}

func prepare(cmd *cobra.Command, started *bool) {
	if !cmd.Runnable() {
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, refuseGroup
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
	completeChoices(cmd)
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}

// Args accepts from least to most arguments, or any number from least up if most
// is negative, and shows the command's usage line otherwise.
func Args(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least {
			return fmt.Errorf("too few arguments; usage: %s", cmd.UseLine())
		}
		if most >= 0 && len(args) > most {
			return fmt.Errorf("unexpected argument %q; usage: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}
