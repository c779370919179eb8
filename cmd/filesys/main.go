// Command filesys makes, fills, reads and looks after stores, without mounting them.
package main

import (
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
)

func main() { cli.Main(rootCommand()) }

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "filesys",
		Short: "Make, fill, read and look after seqfs stores",
		Long: `filesys works on any store that seqfs can mount, without mounting it.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 ran to the end but found damage
or rejected some input.`,
		Example: `  filesys create store
  filesys import store ~/photos
  filesys ls -l store
  filesys check store`,
	}
	root.AddCommand(
		createCommand(),
		importCommand(),
		withRemote(exportCommand()),

		withRemote(lsCommand()),
		withRemote(catCommand()),
		withRemote(statCommand()),
		withRemote(queryCommand()),

		putCommand(),
		mvCommand(),
		rmCommand(),

		withUncachedRemote(checkCommand()),
		reindexCommand(),
		repairCommand(),
		compactCommand(),

		pushCommand(),
		pullCommand(),
	)
	return root
}
