package main

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

func putCommand() *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "put STORE PATH [FILE]",
		Short: "Store one file",
		Long: `Store FILE, or standard input, as PATH, and make any missing parents. It is
stored whole or not at all. A new file takes the mode of FILE; one that replaces
another keeps that one's mode and owner. Both take the modification time of FILE.`,
		Example: `  filesys put store reports/march.pdf march.pdf
  date | filesys put store notes/today.txt`,
		SuggestFor: []string{"add", "write", "cp"},
		Args:       cli.Args(2, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			source := os.Stdin
			if len(args) == 3 && args[2] != "-" {
				var err error
				if source, err = os.Open(args[2]); err != nil {
					return err
				}
				defer source.Close()
			}
			return put(cmd, args[0], args[1], source, dryRun)
		},
	}
	cli.DryRunFlag(cmd, &dryRun)
	return cmd
}

func put(cmd *cobra.Command, storePath, path string, source *os.File, dryRun bool) error {
	info, err := source.Stat()
	if err != nil {
		return err
	}
	if info.IsDir() {
		return fmt.Errorf("%s is a directory; store it with: filesys import --into %s %s %s",
			source.Name(), cli.Quote(path), cli.Quote(storePath), cli.Quote(source.Name()))
	}
	progress := cli.NewProgress(cmd, "put")
	defer progress.Close()
	file := treeops.NewFile(0o666)
	contents := progress.Reader(cli.Interruptible(cmd.Context(), source))
	if info.Mode().IsRegular() && source != os.Stdin {
		file.Mode, file.Mtime = info.Mode().Perm(), info.ModTime()
	}
	// The store's own data file would grow as fast as it is read. Files in /proc claim to be empty.
	if info.Mode().IsRegular() && info.Size() > 0 {
		contents = io.LimitReader(contents, info.Size())
		progress.AddTotal(info.Size())
	}
	return writing(cmd, storePath, func(writer tree.Writer) error {
		replaced, err := treeops.Editor{Tree: writer, DryRun: dryRun}.Put(path, file, contents)
		if err == nil && dryRun {
			verb := "create"
			if replaced {
				verb = "replace"
			}
			return cli.Out(cmd).Name("would " + verb + " " + path)
		}
		return err
	})
}
