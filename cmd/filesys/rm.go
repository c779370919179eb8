package main

import (
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

type rmOptions struct{ recursive, force, verbose, dryRun bool }

func rmCommand() *cobra.Command {
	var options rmOptions
	cmd := &cobra.Command{
		Use:   "rm STORE PATH...",
		Short: "Remove files",
		Long: `Remove files, and with -r directories. --dry-run and -v list the paths. The space
comes back with "filesys compact"; until then --at still shows the files of a
hashed or append store.`,
		Example: `  filesys rm store notes/todo.txt
  filesys rm -r --dry-run store photos/2019`,
		SuggestFor: []string{"remove", "delete", "rmdir"},
		Args:       cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return writing(cmd, args[0], func(writer tree.Writer) error { return remove(cmd, writer, args[1:], options) })
		},
	}
	cmd.Flags().BoolVarP(&options.recursive, "recursive", "r", false, "remove directories and all below them")
	cmd.Flags().BoolVarP(&options.force, "force", "f", false, "pass over paths that do not exist")
	cmd.Flags().BoolVarP(&options.verbose, "verbose", "v", false, "list what is removed")
	cli.DryRunFlag(cmd, &options.dryRun)
	cli.NullFlag(cmd)
	return cmd
}

func remove(cmd *cobra.Command, writer tree.Writer, paths []string, options rmOptions) error {
	out, listed := cli.Out(cmd), options.dryRun || options.verbose
	progress := &cli.Progress{}
	if !listed {
		progress = cli.NewProgress(cmd, "rm")
		defer progress.Close()
	}
	removed := func(path string, attr tree.Attr) error {
		progress.Add(attr.Size)
		if listed {
			_ = out.Name(path) // a reader that leaves must not stop the removal halfway
		}
		return cmd.Context().Err()
	}
	var failures error
	for _, path := range paths {
		err := treeops.Editor{Tree: writer, DryRun: options.dryRun}.Remove(path, options.recursive, removed)
		if cmd.Context().Err() != nil {
			return cmd.Context().Err()
		}
		if !options.force || !errors.Is(err, fs.ErrNotExist) {
			failures = errors.Join(failures, err)
		}
	}
	return failures
}
