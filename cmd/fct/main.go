// Command fct, the file container tool, works on single container files: kvseq
// and hindex files, archives, bundles and sorted segments.
package main

import (
	"fmt"
	"strings"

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
		PersistentPreRunE: refuseURLs,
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

// refuseURLs looks at the arguments that name files. The later ones of most commands are keys and values.
func refuseURLs(cmd *cobra.Command, args []string) error {
	allFiles := cmd.HasParent() && cmd.Parent().Name() == "bundle" && cmd.Name() != "cat" && cmd.Name() != "delete"
	for i, arg := range args {
		if (i == 0 || allFiles) && strings.HasPrefix(arg, "s3://") {
			return fmt.Errorf("%s: fct works on local files only; read it where it is with filesys ls, cat or check, "+
				"or move it with filesys pull and filesys push", arg)
		}
	}
	return nil
}
