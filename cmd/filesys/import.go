package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/control"
	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/transfer"
	"github.com/seqfs/seqfs/tree"
)

func importCommand() *cobra.Command {
	var options transfer.ImportOptions
	var data datasetImport
	cmd := &cobra.Command{
		Use:   "import STORE SOURCE...",
		Short: "Copy directories, tar files or a dataset's data into a store",
		Long: `Copy the contents of each SOURCE to the root of a store. A SOURCE is a directory,
a tar file (plain, gzip, zstd or bzip2), or - for a tar on standard input.

Modes, owners, times, links, devices, holes and extended attributes are kept. A
file replaces one of the same name, whole or not at all. What cannot be read or
stored is named and passed over, and the exit code is then 3.

A dataset takes data files, directories of them, and other datasets. It counts the
imported, replaced, duplicate and rejected data, and exits 3 on the last two.`,
		Example: `  filesys import store ~/photos
  filesys import --into releases/1.2 store release.tar.gz
  ssh host tar -c data | filesys import store -
  filesys import --ignore-duplicates --save-rejected bad.grib forecasts incoming/*.grib`,
		Args: cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if i := slices.IndexFunc(args[1:], remote.IsURL); i >= 0 {
				return importRemedy(args[0], args[1+i])
			}
			if holdsDataset(args[0]) {
				return data.run(cmd, args[0], args[1:], options.DryRun)
			}
			if _, _, err := store.Detect(args[0]); err == nil {
				if err := refuseFlags(cmd, "is for datasets", datasetImportFlags...); err != nil {
					return err
				}
			}
			return importFiles(cmd, args[0], args[1:], options)
		},
	}
	cmd.Flags().StringVar(&options.Into, "into", "", "put the files under this `PATH` in the store, made if missing")
	data.addFlags(cmd)
	cli.DryRunFlag(cmd, &options.DryRun)
	cli.JSONFlag(cmd)
	return cmd
}

func importRemedy(path, url string) error {
	remedy := "filesys export %s - | filesys import %s -"
	if holdsDataset(path) {
		remedy = "filesys pull %s NEW && filesys import %s NEW"
	}
	return fmt.Errorf("%s: import reads only local files; download it first, or for a store that was pushed run: "+remedy,
		url, cli.Quote(url), cli.Quote(path))
}

func importFiles(cmd *cobra.Command, path string, sources []string, options transfer.ImportOptions) error {
	for _, source := range sources {
		if name := otherStore(source, path); name != "" && source != "-" {
			cli.Warnf(cmd, "%s is a store of type %s: this takes its own files, not the files stored in it; for those, run: "+
				"filesys export %s - | filesys import %s -", source, name, cli.Quote(source), cli.Quote(path))
		}
	}
	progress := cli.NewProgress(cmd, "import")
	defer progress.Close()
	options.Options = transferOptions(cmd, path, progress)
	options.Stdin = cli.Stdin(cmd)
	var summary transfer.Summary
	err := writing(cmd, path, func(writer tree.Writer) (err error) {
		summary, err = transfer.Import(cmd.Context(), writer, sources, options)
		return err
	})
	progress.Close()
	if err != nil {
		return err
	}
	return printSummary(cmd, summary, options.DryRun)
}

func transferOptions(cmd *cobra.Command, path string, progress *cli.Progress) transfer.Options {
	options := transfer.Options{Own: append(control.LiveMounts(cmd.Context(), path), path), Warn: warner(cmd)}
	if progress.Shown() {
		options.Progress = progress
	}
	return options
}

func printSummary(cmd *cobra.Command, summary transfer.Summary, dryRun bool) error {
	out := cli.Out(cmd)
	if out.JSON {
		_ = out.Encode(struct { // Run reports a failed write
			transfer.Summary
			DryRun bool `json:"dry_run"`
		}{summary, dryRun})
		return rejections(summary)
	}
	verb := cmd.Name() + "ed"
	if dryRun {
		verb = "would " + cmd.Name()
	}
	out.Printf("%s %s and %s, %s", verb, cli.Count(summary.Files, "file", "files"),
		cli.Count(summary.Directories, "directory", "directories"), cli.FormatSize(summary.Bytes))
	if summary.Replaced > 0 {
		out.Printf(", replacing %s", cli.Count(summary.Replaced, "file", "files"))
	}
	out.Printf("\n")
	return rejections(summary)
}

func rejections(summary transfer.Summary) error {
	if summary.Rejected > 0 {
		return cli.Flawedf("%s not copied exactly; see above", cli.Count(summary.Rejected, "entry was", "entries were"))
	}
	return nil
}
