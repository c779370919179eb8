package main

import (
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
)

func createCommand() *cobra.Command {
	options := store.CreateOptions{Type: "hashed"}
	cmd := &cobra.Command{
		Use:   "create STORE",
		Short: "Make an empty store",
		Long: `Make an empty store in a new or empty directory. The types are:

  hashed   an ordinary directory tree
  append   a tree whose files are written once and can be read in order of arrival
  sorted   keys and values, a file for each key
  iseg     a dataset of time-stamped data, with an index for each period
  simple   a dataset with summaries only

A dataset needs --format and --step. Its flags become lines of its "config" file,
which can be edited later.`,
		Example: `  filesys create store
  filesys create --type append --compress zstd logs
  filesys create --type iseg --format grib --step daily forecasts
  filesys create --type simple --format jsonl --step monthly --time-field at events`,
		SuggestFor: []string{"init", "new", "mkfs"},
		Args:       cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := locateLocal(cmd, args[0]); err != nil {
				return err
			}
			if options.Compress == "zstd" && options.Type != "hashed" && options.Type != "append" {
				return cli.Usagef("a store of type %s is not compressed; leave out --compress, or choose --type hashed or append", options.Type)
			}
			var err error
			if options.Settings, err = settingsOf(cmd, options.Type); err != nil {
				return err
			}
			return store.Create(args[0], options)
		},
	}
	cmd.Flags().Var(cli.Choice(&options.Type, store.Types()...), "type", "the type of store")
	cmd.Flags().Var(cli.Choice(&options.Compress, "none", "zstd"), "compress", "how to compress contents (default none)")
	addSettingFlags(cmd.Flags())
	return cmd
}
