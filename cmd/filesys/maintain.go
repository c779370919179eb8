package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/control"
	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/timespec"
	"github.com/seqfs/seqfs/maint"
)

func checkCommand() *cobra.Command {
	var options maint.Options
	cmd := &cobra.Command{
		Use:   "check STORE",
		Short: "Look for damage, and change nothing",
		Long: `Check a store, and name each affected path with the command that mends it. It
changes nothing, and works beside a writer or a mount. It exits 3 if it finds damage.
A store that was pushed is read from where it is, never from the cache.`,
		Example: `  filesys check store
  filesys check --accurate --json store`,
		SuggestFor: []string{"fsck", "verify", "scrub"},
		Args:       cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, release, err := locate(cmd, args[0])
			if err != nil {
				return err
			}
			defer release()
			return runJob(cmd, path, options, func(kind store.Kind) store.Job {
				if kind.Check != nil && remote.Is(args[0]) {
					return checkPushed(kind.Check, args[0])
				}
				return kind.Check
			})
		},
	}
	cmd.Flags().BoolVar(&options.Accurate, "accurate", false, "read and verify all contents too")
	cli.JSONFlag(cmd)
	return cmd
}

// checkPushed gives remedies that can be run: what was pushed cannot be changed, but a copy of it can.
func checkPushed(check store.Job, location string) store.Job {
	return func(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
		report, err := check(ctx, path, options)
		onCopy := strings.NewReplacer(cli.Quote(path), "NEW", path, "NEW")
		for i, finding := range report.Findings {
			if remedy := onCopy.Replace(finding.Remedy); remedy != finding.Remedy {
				report.Findings[i].Remedy = fmt.Sprintf("filesys pull %s NEW && %s", cli.Quote(location), strings.TrimPrefix(remedy, "run: "))
			}
		}
		return report, err
	}
}

func reindexCommand() *cobra.Command {
	return changingJob(&cobra.Command{
		Use:     "reindex STORE",
		Short:   "Rebuild the indexes from the data",
		Long:    "Rebuild every derived file of a store from its data alone. No contents change.",
		Example: "  filesys reindex store",
	}, &maint.Options{}, func(kind store.Kind) store.Job { return kind.Reindex })
}

func repairCommand() *cobra.Command {
	var options maint.Options
	cmd := changingJob(&cobra.Command{
		Use:     "repair STORE",
		Aliases: []string{"fix"},
		Short:   "Save all that can be saved from a damaged store",
		Long: `Mend what "filesys check" finds, and list every loss by path. In a hashed or
append store, files that lost their directory and the remains of damaged files
go to lost+found, and the damaged original is kept until you remove it.
It exits 3 if anything was lost.`,
		Example: `  filesys repair --dry-run store
  filesys repair store`,
		SuggestFor: []string{"recover"},
	}, &options, func(kind store.Kind) store.Job { return kind.Repair })
	cmd.Flags().BoolVar(&options.Accurate, "accurate", false, "on a dataset, read all contents to find what to mend")
	return cmd
}

func compactCommand() *cobra.Command {
	var options maint.Options
	cmd := changingJob(&cobra.Command{
		Use:     "compact STORE",
		Aliases: []string{"repack"},
		Short:   "Free dead bytes and lay files out for reading",
		Long: `Rewrite a store without its dead bytes, with the files in the order that a walk
reads them. It checks for room first, and removes the old data only once the new
is verified. A mounted store is compacted by its daemon and stays in use.

It ends the history that --at shows, except for what --keep asks for. It stops
at damage with exit code 1. --dry-run reads no contents, so it may not meet that.`,
		Example: `  filesys compact store
  filesys compact --keep 7d store
  filesys compact --compress zstd --to smaller store`,
		SuggestFor: []string{"gc", "vacuum", "prune"},
	}, &options, compactJob)
	cmd.Flags().StringVar(&options.To, "to", "", "write a `NEW` store, on any disk, and leave this one as it is")
	cmd.Flags().Var(cli.Age(&options.Keep), "keep", "keep this much history, such as 36h or 7d")
	cmd.Flags().Var(cli.Choice(&options.Compress, "none", "zstd"), "compress", "change how contents are compressed")
	return cmd
}

// compactJob hands the work to the daemon if the store is mounted read-write.
func compactJob(kind store.Kind) store.Job {
	if kind.Compact == nil {
		return nil
	}
	return func(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
		if report, mounted, err := control.CompactMounted(ctx, path, options); mounted {
			return report, err
		}
		return kind.Compact(ctx, path, options)
	}
}

func changingJob(cmd *cobra.Command, options *maint.Options, pick func(store.Kind) store.Job) *cobra.Command {
	cmd.Args = cli.Args(1, 1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := cmp.Or(refuseURL(options.To), locateLocal(cmd, args[0])); err != nil {
			return err
		}
		return runJob(cmd, args[0], *options, pick)
	}
	cli.DryRunFlag(cmd, &options.DryRun)
	cli.JSONFlag(cmd)
	return cmd
}

func runJob(cmd *cobra.Command, path string, options maint.Options, pick func(store.Kind) store.Job) error {
	kind, name, err := store.Detect(path)
	if err != nil {
		return err
	}
	job := pick(kind)
	if job == nil {
		return fmt.Errorf("%s: a store of type %s has no %s; \"filesys export\" copies out all that can be read", path, name, cmd.Name())
	}
	var history string
	if cmd.Name() == "compact" && kind.KeepsHistory && !cli.Out(cmd).JSON {
		history = historyLine(path, options)
	}
	progress := cli.NewProgress(cmd, cmd.Name())
	options.Progress = progress.Set
	report, err := job(cmd.Context(), path, options)
	progress.Close()
	if err != nil {
		return err
	}
	described := cli.Job{DryRun: options.DryRun}
	if kind.Log != "" {
		described.Measured = "in " + kind.Log
	} else if store.IsDataset(name) {
		described.Measured = "in segments"
	}
	if cmd.Name() == "check" && !options.Accurate {
		described.Caveat = "contents were not read, which --accurate does"
	} else if cmd.Name() == "compact" && options.DryRun {
		described.Caveat = "contents were not read"
	}
	err = cli.PrintReport(cmd, report, described)
	cli.Out(cmd).Printf("%s", history)
	return err
}

// historyLine says what a compaction, which is yet to run, does to what --at shows.
func historyLine(path string, options maint.Options) string {
	if options.To != "" {
		return "history: stays in this store; the new one has only what --keep asks for\n"
	}
	opened, err := store.Open(path, store.Options{})
	if err != nil {
		return "" // the compaction says what is wrong
	}
	defer opened.Tree.Close()
	historian, ok := opened.Tree.(store.Historian)
	if !ok {
		return ""
	}
	start, kept := historian.HistoryStart(), time.Now().Add(-options.Keep)
	reach, ends := timespec.Format(start), "ended"
	if options.DryRun {
		ends = "would end"
	}
	switch {
	case options.Keep == 0:
		return fmt.Sprintf("history: %s; --at reached back to %s, and --keep AGE spares it\n", ends, reach)
	case kept.After(start):
		return fmt.Sprintf("history: %s before %s, as --keep asks; --at reached back to %s\n", ends, kept.UTC().Format(time.RFC3339), reach)
	}
	return fmt.Sprintf("history: all kept; --at reaches back to %s\n", reach)
}
