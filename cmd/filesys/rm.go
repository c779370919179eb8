package main

import (
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

type rmOptions struct {
	recursive, force, verbose, dryRun bool
	query                             string
}

// removal is what "filesys rm --json" prints.
type removal struct {
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Bytes       int64 `json:"bytes"`
	DryRun      bool  `json:"dry_run"`
}

func (r *removal) add(attr tree.Attr) {
	if attr.Mode.IsDir() {
		r.Directories++
		return
	}
	r.Files++
	if attr.Mode.IsRegular() {
		r.Bytes += attr.Size
	}
}

func rmCommand() *cobra.Command {
	var options rmOptions
	cmd := &cobra.Command{
		Use:   "rm STORE PATH...",
		Short: "Remove files, or a dataset's data",
		Long: `Remove files, and with -r directories. --dry-run and -v list the paths, and --json
counts them. The space comes back with "filesys compact"; until then --at still
shows the files of a hashed or append store.

In a dataset, "filesys rm --query QUERY STORE" deletes the data that match.
` + queryHelp,
		Example: `  filesys rm store notes/todo.txt
  filesys rm -r --dry-run store photos/2019
  filesys rm --query 'reftime:=2024-01-15; origin:GRIB1,98' forecasts`,
		SuggestFor: []string{"remove", "delete", "rmdir"},
		Args: func(cmd *cobra.Command, args []string) error {
			if !cmd.Flags().Changed("query") {
				return cli.Args(2, -1)(cmd, args)
			} else if len(args) != 1 {
				return cli.Usagef("with --query, name only the dataset: filesys rm --query QUERY STORE")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("query") {
				return removeByQuery(cmd, args[0], options)
			}
			var counted *removal // nil if the store did not open
			err := writing(cmd, args[0], func(writer tree.Writer) error {
				counted = &removal{DryRun: options.dryRun}
				return remove(cmd, writer, args[1:], options, counted)
			})
			if out := cli.Out(cmd); out.JSON && counted != nil {
				_ = out.Encode(counted) // Run reports a failed write
			}
			return err
		},
	}
	cmd.Flags().BoolVarP(&options.recursive, "recursive", "r", false, "remove directories and all below them")
	cmd.Flags().BoolVarP(&options.force, "force", "f", false, "pass over paths that do not exist")
	cmd.Flags().BoolVarP(&options.verbose, "verbose", "v", false, "list what is removed")
	cmd.Flags().StringVar(&options.query, "query", "", "delete the data of a dataset that match this `QUERY`")
	cli.JSONFlag(cmd)
	cli.DryRunFlag(cmd, &options.dryRun)
	cli.NullFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("json", "null")
	return cmd
}

func remove(cmd *cobra.Command, writer tree.Writer, paths []string, options rmOptions, counted *removal) error {
	out := cli.Out(cmd)
	listed := !out.JSON && (options.dryRun || options.verbose)
	progress := &cli.Progress{}
	if !listed {
		progress = cli.NewProgress(cmd, "rm")
		defer progress.Close()
	}
	if progress.Shown() && options.recursive {
		for _, path := range paths {
			progress.AddTotal(treeops.SizeUnder(cmd.Context(), writer, path))
		}
	}
	removed := func(path string, attr tree.Attr) error {
		progress.Add(attr.Size)
		counted.add(attr)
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
