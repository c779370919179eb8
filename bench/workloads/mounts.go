package workloads

import (
	"os"
	"os/exec"

	"github.com/seqfs/seqfs/bench/harness"
)

// The sides that several suites share.
const (
	seqfs      = "seqfs"
	seqfsRO    = "seqfs --ro"
	squashfuse = "squashfuse_ll"
	bindfs     = "bindfs"
	fuse2fs    = "fuse2fs"
	erofs      = "EROFS"
	ext4       = "ext4"
	// plainFiles is the work directory's own file system.
	plainFiles = "plain files"
)

// mounter makes a new mount, of which the kernel knows no file yet.
type mounter func(*harness.Env) *harness.Mount

func seqfsMounter(store string, flags ...string) mounter {
	return func(e *harness.Env) *harness.Mount { return e.MountSeqfs(store, flags...) }
}

func squashfuseMounter(image string) mounter {
	return func(e *harness.Env) *harness.Mount { return e.MountFUSE("squashfuse_ll", "-f", image) }
}

func bindfsMounter(dir string) mounter {
	return func(e *harness.Env) *harness.Mount { return e.MountFUSE("bindfs", "-f", "--no-allow-other", dir) }
}

func fuse2fsMounter(image, mode string) mounter {
	return func(e *harness.Env) *harness.Mount {
		return e.MountCommand(func(dir string) *exec.Cmd {
			return e.Command("fuse2fs", image, dir, "-f", "-o", mode+",fakeroot")
		})
	}
}

func kernelMounter(fsType, image string) mounter {
	return func(e *harness.Env) *harness.Mount { return e.MountImage(fsType, image, "ro") }
}

// plainMounter stands in for a mount where the peer is an ordinary directory.
func plainMounter(dir string) mounter {
	return func(*harness.Env) *harness.Mount { return &harness.Mount{Dir: dir} }
}

func canMountImages() bool {
	_, err := os.Stat("/dev/loop-control")
	return err == nil && os.Geteuid() == 0
}

// once marks a side that is too slow, or too far from any target, to be worth more rounds.
func once(side harness.Side) harness.Side {
	side.Once = true
	return side
}
