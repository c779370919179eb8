package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/transfer"
)

type exportOptions struct {
	at, since time.Time
	from      string
}

func exportCommand() *cobra.Command {
	var options exportOptions
	cmd := &cobra.Command{
		Use:   "export STORE DEST",
		Short: "Copy a store's files to a directory or a tar stream",
		Long: `Copy a store's files into the directory DEST, which is made if missing, or with -
to standard output as a tar.

Modes, times, links, devices, holes and extended attributes are kept, and in a
directory owners too when root runs it. Files already in DEST are replaced, and
symbolic links there are never followed. A damaged file is named and passed over,
and the exit code is then 3.
` + timeHelp,
		Example: `  filesys export store restored
  filesys export store - | gzip > store.tar.gz
  filesys export --at 2h --from photos/2019 store rescued
  filesys export --since 1d logs - | tar -t`,
		SuggestFor: []string{"extract", "restore"},
		Args:       cli.Args(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := refuseURL(args[1]); err != nil {
				return err
			}
			if out := cli.Out(cmd); args[1] == "-" && (out.Terminal || out.JSON) {
				return cli.Usagef("a tar stream needs standard output to itself: send it to a file or a pipe, without --json")
			}
			return reading(cmd, args[0], options.at, func(path string, opened store.Store) error {
				if !options.since.IsZero() {
					stamper, err := stamperOf(args[0], opened)
					if err != nil {
						return err
					}
					if opened.Tree, err = stamper.SinceTree(options.since); err != nil {
						return err
					}
				}
				return export(cmd, path, opened, args[1], options)
			})
		},
	}
	atFlag(cmd, &options.at)
	cmd.Flags().Var(cli.Time(&options.since), "since", "only the files of an append store stamped after this time")
	cmd.Flags().StringVar(&options.from, "from", "", "only the contents of the directory at this `PATH` in the store")
	cli.JSONFlag(cmd)
	return cmd
}

func export(cmd *cobra.Command, path string, opened store.Store, dest string, asked exportOptions) error {
	progress := cli.NewProgress(cmd, "export")
	defer progress.Close()
	options := transfer.ExportOptions{Options: transferOptions(cmd, path, progress), From: asked.from}
	if !asked.at.IsZero() {
		options.Own = []string{path} // the past holds still, so it may be restored onto the store's mount
	}
	if dest == "-" {
		summary, err := transfer.ExportTar(cmd.Context(), opened.Tree, cli.Out(cmd), options)
		if err != nil {
			return err
		}
		return rejections(summary)
	}
	summary, err := transfer.ExportDir(cmd.Context(), opened.Tree, dest, options)
	progress.Close()
	if err != nil {
		return err
	}
	return printSummary(cmd, "exported", summary)
}
