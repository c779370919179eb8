package main

import (
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/variables"
)

func superblockCommand() *cobra.Command {
	var edit variables.Edit
	var assignments []string
	cmd := &cobra.Command{
		Use:   "superblock FILE",
		Short: "Print or change the variables in a file's header",
		Long: `Print the superblock of a kvseq, a hindex or a file of a file system, as
NAME: value (meaning).

--set changes a variable, or adds one of your own: a name of up to 8 characters
and a 64-bit integer. It refuses a file that is in use, and needs --force for a
value that could make the file unreadable.`,
		Example: `  fct superblock store/fs.data
  fct superblock words.kv --set BATCH=42 --set FILEINCR=0x100000`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, text := range assignments {
				variable, err := variables.Parse(text)
				if err != nil {
					return cli.Usagef("--set: %w", err)
				}
				edit.Set = append(edit.Set, variable)
			}
			list := variables.List
			if len(edit.Set) > 0 {
				list = edit.Apply
			}
			listing, err := list(args[0])
			if err != nil {
				return err
			}
			return printSuperblock(cmd, args[0], listing)
		},
	}
	cmd.Flags().StringArrayVar(&assignments, "set", nil, "set `NAME=VALUE`; may be repeated")
	cmd.Flags().BoolVar(&edit.Force, "force", false, "allow a value that could make the file unreadable")
	cli.DryRunFlag(cmd, &edit.DryRun)
	cli.JSONFlag(cmd)
	return cmd
}

func printSuperblock(cmd *cobra.Command, path string, listing variables.Listing) error {
	out := cli.Out(cmd)
	if listing.Degraded {
		cli.Warnf(cmd, "%s: one of the two copies of the superblock is unsound; the next change mends it", path)
	}
	if out.JSON {
		return out.Encode(listing)
	}
	for _, v := range listing.Variables {
		if v.Meaning == "" {
			out.Printf("%s: %d\n", v.Name, v.Value)
		} else {
			out.Printf("%s: %d (%s)\n", v.Name, v.Value, v.Meaning)
		}
	}
	return nil
}
