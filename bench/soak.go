package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/bench/soak"
)

func newSoak() *cobra.Command {
	var config harness.Config
	var duration time.Duration
	cmd := &cobra.Command{
		Use:     "soak",
		Short:   "Keep a mount under stress-ng, fio and compaction, then look for damage and leaks",
		Example: "  go -C bench run . soak --duration 1m",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return withRunner(cmd, config, func(runner *harness.Runner) error {
				return runner.Do(func(e *harness.Env) { soak.Run(e, duration) })
			})
		},
	}
	cmd.Flags().DurationVar(&duration, "duration", 10*time.Minute, "how long the load lasts")
	addPlaceFlags(cmd, &config)
	return cmd
}
