// Command seqfs mounts stores, unmounts them, and says how they are doing.
package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
)

func main() {
	root := rootCommand()
	if calledByMount(root, os.Args) {
		os.Args = append([]string{"seqfs", "mount"}, os.Args[1:]...)
		if i := slices.Index(os.Args, "-f"); i >= 0 {
			os.Args[i] = "--fake" // its meaning to mount(8)
		}
	}
	cli.Main(root)
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "seqfs",
		Short: "Mount seqfs stores as directories",
		Long: `seqfs mounts a store, which keeps many files in a few, as an ordinary directory.
filesys works on stores without mounting them.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 ran to the end but found that a
mount's daemon had died.`,
		Example: `  seqfs mount --create store mnt
  cp -a ~/photos mnt/
  seqfs unmount mnt`,
	}
	root.AddCommand(mountCommand(), unmountCommand(), statusCommand())
	return root
}

// calledByMount spots how mount(8) reaches us: as mount.fuse.seqfs, or by way of
// mount.fuse, which runs "seqfs STORE DIR -o OPTIONS".
func calledByMount(root *cobra.Command, args []string) bool {
	if strings.HasPrefix(filepath.Base(args[0]), "mount.") {
		return true
	}
	if len(args) != 5 || args[3] != "-o" {
		return false
	}
	return !slices.ContainsFunc(root.Commands(), func(cmd *cobra.Command) bool { return cmd.Name() == args[1] })
}
