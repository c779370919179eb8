package control

import (
	"context"
	"os"

	"github.com/seqfs/seqfs/internal/mountpoint"
)

// LiveMounts returns the directories that show a store as it changes: its mounts,
// less those of its past.
func LiveMounts(ctx context.Context, store string) (dirs []string) {
	stored, err := os.Stat(store)
	if err != nil {
		return nil
	}
	mounts, _ := mountpoint.List() // without /proc there are none to find
	for _, mount := range mounts {
		if source, err := os.Stat(mount.Source); err == nil && os.SameFile(source, stored) && !showsThePast(ctx, mount) {
			dirs = append(dirs, mount.Dir)
		}
	}
	return dirs
}

func showsThePast(ctx context.Context, mount mountpoint.Mount) bool {
	client, err := DialMount(mount)
	if err != nil {
		return false
	}
	defer client.Close()
	status, err := client.Status(ctx)
	return err == nil && !status.At.IsZero()
}
