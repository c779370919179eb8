package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/bench/report"
	"github.com/seqfs/seqfs/bench/workloads"
)

type runOptions struct {
	config        harness.Config
	size, results string
	skip          []string
	prepare, json bool
}

func newRun() *cobra.Command {
	var o runOptions
	cmd := &cobra.Command{
		Use:     "run [SUITE | WORKLOAD]...",
		Short:   "Run workloads, all of them by default",
		Example: "  go -C bench run . run --work /var/tmp/bench --results /var/tmp/results.json read write/untar",
		RunE:    o.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&o.size, "size", "full", "full, or tiny to see that the workloads work")
	flags.IntVar(&o.config.Rounds, "rounds", 0, "how often each side runs (default: what suits the workload)")
	flags.StringSliceVar(&o.skip, "skip", nil, "suites and workloads to leave out")
	addPlaceFlags(cmd, &o.config)
	flags.BoolVar(&o.prepare, "prepare", false, "only build the fixtures")
	flags.StringVar(&o.results, "results", "", "write to this JSON file, keeping its other workloads")
	flags.BoolVar(&o.json, "json", false, "print JSON in place of tables")
	flags.IntVar(&o.config.Files, "files", 0, "files in a large store (default: a million)")
	flags.IntVar(&o.config.ManyFiles, "many-files", 0, "files in a very large store (default: ten times --files)")
	flags.StringVar(&o.config.Tree, "tree", "", "the tree to pack (default: the Go distribution)")
	flags.StringVar(&o.config.SecondTree, "second-tree", "", "the tree to confirm on (default: /usr/include)")
	return cmd
}

func (o *runOptions) run(cmd *cobra.Command, names []string) error {
	switch {
	case o.size != "full" && o.size != "tiny":
		return fmt.Errorf("--size is full or tiny, not %q", o.size)
	case min(o.config.Rounds, o.config.Files, o.config.ManyFiles) < 0:
		return errors.New("--rounds, --files and --many-files cannot be negative")
	case o.prepare && o.config.Work == "":
		return errors.New("--prepare needs --work, to keep the fixtures in")
	}
	o.config.Tiny = o.size == "tiny"
	selected, err := harness.Select(workloads.All(), names, o.skip)
	if err != nil {
		return err
	}
	return withRunner(cmd, o.config, func(runner *harness.Runner) error {
		if !o.prepare {
			return o.measure(cmd, runner, selected)
		}
		for _, w := range selected {
			if err := runner.Do(func(e *harness.Env) { w.Setup(e) }); err != nil {
				return fmt.Errorf("%s: %w", w.Name, err)
			}
		}
		return nil
	})
}

// measure goes on past a workload that fails, and saves after each one.
func (o *runOptions) measure(cmd *cobra.Command, runner *harness.Runner, selected []harness.Workload) error {
	fresh := report.Results{Size: o.size}
	if err := runner.Do(func(e *harness.Env) { fresh.Machine = e.Machine() }); err != nil {
		return err
	}
	kept, err := o.loadResults(fresh)
	if err != nil {
		return err
	}
	var failed []string
	for _, w := range selected {
		result, err := runner.Run(w)
		if cmd.Context().Err() != nil {
			return errors.New("interrupted")
		}
		if err != nil {
			cmd.PrintErrln(err)
			failed = append(failed, w.Name)
			continue
		}
		fresh.Workloads = append(fresh.Workloads, result)
		if !o.json {
			report.Print(cmd.OutOrStdout(), result)
		}
		if o.results != "" {
			kept.Update(result, workloads.All())
			if err := kept.Save(o.results); err != nil {
				return err
			}
		}
	}
	if o.json {
		err = json.NewEncoder(cmd.OutOrStdout()).Encode(fresh)
	} else {
		report.PrintSummary(cmd.OutOrStdout(), fresh.Workloads)
	}
	if len(failed) > 0 {
		return fmt.Errorf("these workloads failed: %v", failed)
	}
	return err
}

// loadResults returns the results to update, which must be of the same kind as fresh.
func (o *runOptions) loadResults(fresh report.Results) (report.Results, error) {
	if o.results == "" {
		return fresh, nil
	}
	kept, err := report.Load(o.results)
	if errors.Is(err, fs.ErrNotExist) {
		return fresh, fresh.Save(o.results)
	}
	if err == nil && (kept.Size != fresh.Size || kept.Machine != fresh.Machine) {
		err = fmt.Errorf("%s holds results of another size or machine; name a new file", o.results)
	}
	return kept, err
}
