package main

import (
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/cli/remoteflags"
	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/store"
)

func pullCommand() *cobra.Command {
	var options remote.PullOptions
	cmd := &cobra.Command{
		Use:   "pull SOURCE STORE",
		Short: "Restore a pushed store, or bring a copy of it up to date",
		Long: `Pull makes STORE a copy of what was last pushed to SOURCE, which is
s3://bucket/prefix or a directory. It verifies every byte that it fetches,
fetches only what STORE lacks, and takes up where an interrupted pull stopped.

It never overwrites a different store, and without --force it refuses a copy
that has changes of its own.
` + credentialsHelp,
		Example: `  filesys pull s3://backups/store store
  filesys pull --force s3://backups/store damaged-store`,
		Args: cli.Args(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := locateLocal(cmd, args[1]); err != nil {
				return err
			}
			progress := cli.NewProgress(cmd, "pull")
			options.Warn, options.Progress = warner(cmd), progress.Set
			report, err := store.Pull(cmd.Context(), args[0], args[1], options)
			if progress.Close(); err != nil {
				return err
			}
			return printPull(cli.Out(cmd), args[1], report)
		},
	}
	cmd.Flags().BoolVar(&options.Force, "force", false, "compare every byte of STORE, and discard its changes and its damage")
	remoteflags.Connect(cmd.Flags(), &options.Options)
	cli.DryRunFlag(cmd, &options.DryRun)
	cli.JSONFlag(cmd)
	return cmd
}

func printPull(out *cli.Output, path string, report remote.PullReport) error {
	if out.JSON {
		return out.Encode(report)
	}
	if !report.Changed {
		out.Printf("%s: up to date at push %d\n", out.Safe(path), report.Generation)
		return nil
	}
	fetched := "fetched"
	if report.DryRun {
		fetched = "would fetch"
	}
	out.Printf("%s: %s %s of %s, to reach push %d\n", out.Safe(path), fetched,
		cli.FormatSize(report.FetchedBytes), cli.FormatSize(report.StoreBytes), report.Generation)
	return nil
}
