package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/transfer"
)

type exportOptions struct {
	view   store.Options
	since  time.Time
	from   string
	dryRun bool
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
			if out := cli.Out(cmd); args[1] == "-" && !options.dryRun && (out.Terminal || out.JSON) {
				return cli.Usagef("a tar stream needs standard output to itself: send it to a file or a pipe, without --json")
			}
			if err := checkDestination(args[0], args[1]); err != nil {
				return err
			}
			cli.WarnIfAhead(cmd, "since", options.since)
			return reading(cmd, args[0], options.view, func(path string, opened store.Store) error {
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
	viewFlags(cmd, &options.view)
	cmd.Flags().Var(cli.Time(&options.since), "since", "only the files of an append store stamped after this time")
	cmd.Flags().StringVar(&options.from, "from", "", "only the file, or the contents of the directory, at this `PATH` in the store")
	cli.DryRunFlag(cmd, &options.dryRun)
	cli.JSONFlag(cmd)
	return cmd
}

var tarName = regexp.MustCompile(`(?i)\.(tgz|tar|tar\.(gz|zst|bz2|xz))$`)

// checkDestination refuses a DEST that cannot be meant as a plain directory.
func checkDestination(source, dest string) error {
	if dest == "-" {
		return nil
	}
	if _, err := os.Lstat(dest); err != nil && tarName.MatchString(dest) {
		packer := map[string]string{".tgz": " | gzip", ".gz": " | gzip", ".zst": " | zstd", ".bz2": " | bzip2", ".xz": " | xz"}
		return cli.Usagef("%s would be a directory (end it with / if that is meant); for a tar, run: filesys export %s -%s > %s",
			dest, cli.Quote(source), packer[strings.ToLower(filepath.Ext(dest))], cli.Quote(dest))
	}
	// Any directory may hold a bundle among other files.
	if name := otherStore(dest, source); name != "" && name != store.BundleType {
		return fmt.Errorf("%s is a store of type %s, not a plain directory; to copy into it, run: filesys export %s - | filesys import %s -",
			dest, name, cli.Quote(source), cli.Quote(dest))
	}
	return nil
}

func export(cmd *cobra.Command, path string, opened store.Store, dest string, asked exportOptions) error {
	progress := cli.NewProgress(cmd, "export")
	defer progress.Close()
	options := transfer.ExportOptions{Options: transferOptions(cmd, path, progress), From: asked.from, DryRun: asked.dryRun}
	if !asked.view.At.IsZero() {
		options.Own = []string{path} // the past holds still, so it may be restored onto the store's mount
	}
	if dest == "-" && !asked.dryRun {
		summary, err := transfer.ExportTar(cmd.Context(), opened.Tree, cli.Out(cmd), options)
		if err != nil {
			return err
		}
		return rejections(summary)
	}
	var summary transfer.Summary
	var err error
	if dest == "-" {
		summary, err = transfer.ExportTar(cmd.Context(), opened.Tree, io.Discard, options)
	} else {
		summary, err = transfer.ExportDir(cmd.Context(), opened.Tree, dest, options)
	}
	progress.Close()
	if err != nil {
		return err
	}
	return printSummary(cmd, summary, asked.dryRun)
}
