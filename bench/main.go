// Command bench measures seqfs beside its peers. README.md describes it.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/bench/report"
	"github.com/seqfs/seqfs/bench/workloads"
)

func main() {
	harness.ServeChild(workloads.All())
	// SIGPIPE is caught so that "| head" cannot leave mounts behind.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	err := newRoot().ExecuteContext(ctx)
	stop()
	if err != nil {
		os.Exit(1)
	}
}

func newRoot() *cobra.Command {
	root := &cobra.Command{Use: "bench", Short: "Measure seqfs beside its peers", SilenceUsage: true}
	root.CompletionOptions.DisableDefaultCmd = true
	root.AddCommand(newRun(), newList(), newDocs(), newSoak())
	return root
}

func newList() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the workloads",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			columns := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			for _, w := range workloads.All() {
				fmt.Fprintf(columns, "%s\t%s\n", w.Name, w.Title)
			}
			return columns.Flush()
		},
	}
}

func newDocs() *cobra.Command {
	var page string
	cmd := &cobra.Command{
		Use:     "docs RESULTS",
		Short:   "Write a results file's figures and chart into the manual",
		Example: "  go -C bench run . docs /var/tmp/results.json",
		Args:    cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			results, err := report.Load(args[0])
			if err != nil {
				return err
			}
			return report.WriteDocs(page, results)
		},
	}
	cmd.Flags().StringVar(&page, "page", "../docs/performance.md", "the page to update")
	return cmd
}

func addPlaceFlags(cmd *cobra.Command, config *harness.Config) {
	cmd.Flags().StringVar(&config.Work, "work", "", "work, and keep fixtures, in this directory (default: a temporary one)")
	cmd.Flags().StringVar(&config.Bin, "bin", "", "take seqfs, filesys and fct from this directory (default: build them)")
}

// withRunner uses a temporary work directory unless config names one.
func withRunner(cmd *cobra.Command, config harness.Config, use func(*harness.Runner) error) (err error) {
	if config.Work == "" {
		// Not /tmp, which is often in memory.
		if config.Work, err = os.MkdirTemp("/var/tmp", "seqfs-bench-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(config.Work)) }()
	}
	runner, err := harness.NewRunner(cmd.Context(), config, func(format string, args ...any) {
		cmd.PrintErrf(format+"\n", args...)
	})
	if err != nil {
		return err
	}
	return errors.Join(use(runner), runner.Close())
}
