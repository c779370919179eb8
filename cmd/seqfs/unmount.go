package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/daemon"
)

func unmountCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:     "unmount [flags] DIR",
		Aliases: []string{"umount"},
		Short:   "Unmount, and wait until all is durable",
		Long: `Unmounts, and returns once all that was written is durable and the store is free.
It also clears away a mount whose daemon has died.`,
		Example: `  seqfs unmount mnt`,
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			mount, err := daemon.Find(args[0])
			if err != nil {
				return err
			}
			err = daemon.Unmount(cmd.Context(), mount, force)
			switch {
			case !errors.Is(err, daemon.ErrDied):
				return err
			case force:
				cli.Warnf(cmd, "%v", err)
				return nil
			}
			return cli.Flawedf("%w", err)
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "unmount even while files are open; what they wrote is kept, and using them fails")
	return cmd
}
