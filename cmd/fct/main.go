// Command fct, the file container tool, works on single container files: kvseq
// and hindex files, archives, bundles and sorted segments.
package main

import (
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
)

func main() { cli.Main(newRoot()) }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "fct",
		Short: "Inspect and change single container files",
		Long: `fct, the file container tool, works on single container files: kvseq files and
their hindex, archives, bundles and sorted segments. For whole stores, use filesys.`,
		Example: `  fct create words.kv
  echo bonjour | fct add words.kv hello
  fct get words.kv hello
  fct superblock words.kv`,
	}
	root.AddCommand(
		// superblocks, kvseq, hindex and archives
		superblockCommand(), createCommand(), addCommand(), getCommand(), listCommand(), setCommand(), deleteCommand(),
		checkpointCommand(), rollbackCommand(), indexCommand(), archiveCommand(),

		// bundles and sorted segments
		bundleCommand(), sortedCommand(),
	)
	return root
}
