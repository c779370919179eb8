package main

import (
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

func mvCommand() *cobra.Command {
	var dryRun, noClobber bool
	cmd := &cobra.Command{
		Use:   "mv STORE OLD NEW",
		Short: "Rename a file or directory",
		Long:  "Rename OLD to NEW in one atomic step, replacing a file there. If NEW is a\ndirectory, OLD moves into it.",
		Example: `  filesys mv store draft.txt final.txt
  filesys mv store final.txt reports/`,
		SuggestFor: []string{"move", "rename"},
		Args:       cli.Args(3, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			mode := tree.Replace
			if noClobber {
				mode = tree.NoReplace
			}
			return writing(cmd, args[0], func(writer tree.Writer) error {
				to, err := treeops.Editor{Tree: writer, DryRun: dryRun}.Move(args[1], args[2], mode)
				if err == nil && dryRun {
					return cli.Out(cmd).Name("would move " + args[1] + " to " + to)
				}
				return err
			})
		},
	}
	cmd.Flags().BoolVar(&noClobber, "no-clobber", false, "fail instead of replacing a file")
	cli.DryRunFlag(cmd, &dryRun)
	return cmd
}
