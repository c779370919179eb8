package crashdisk_test

import (
	"fmt"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
)

// replacing swaps a file's contents, which must be old or new, and new once promised.
func replacing() crashdisk.Workload {
	var promised bool
	return crashdisk.Workload{
		Images: 16,
		Setup: func(d *crashdisk.Disk) error {
			promised = false
			return disk.ReplaceFile(d.Path("config"), []byte("old"), 0o600)
		},
		Run: func(d *crashdisk.Disk) error {
			err := disk.ReplaceFile(d.Path("config"), []byte("new"), 0o600)
			promised = err == nil
			return err
		},
		Verify: func(image *crashdisk.Disk) error {
			got, err := disk.ReadFile(image.Path("config"), 100)
			if err == nil && string(got) != "new" && (promised || string(got) != "old") {
				return fmt.Errorf("the file holds %q", got)
			}
			return err
		},
	}
}

func ExampleWorkload() {
	fmt.Println(replacing().Crash())
	_, err := replacing().Fail()
	fmt.Println(err)

	careless := replacing()
	careless.Options.IgnoreSync = func(step crashdisk.Step) bool { return step.Op == crashdisk.SyncDir }
	_, err = careless.Crash()
	fmt.Println(err)
	// Output:
	// 66 <nil>
	// <nil>
	// crash after the last step, image 0: the file holds "old"
}
