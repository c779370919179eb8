package disk_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// onBothDisks holds the crashable disk to the same contract as the system's.
func onBothDisks(t *testing.T, test func(t *testing.T, dir string)) {
	t.Run("system", func(t *testing.T) { test(t, t.TempDir()) })
	t.Run("crashable", func(t *testing.T) {
		d := crashdisk.New(crashdisk.Options{Map: true})
		defer d.Close()
		test(t, d.Root())
	})
}

func create(t *testing.T, path, contents string) disk.File {
	t.Helper()
	file, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	_, err = file.WriteAt([]byte(contents), 0)
	must(t, err)
	return file
}

func TestLocks(t *testing.T) {
	onBothDisks(t, func(t *testing.T, dir string) {
		one, two := create(t, dir+"/f", ""), create(t, dir+"/f", "")
		must(t, one.Lock(0, disk.Shared, false), two.Lock(0, disk.Shared, false), two.Lock(1, disk.Exclusive, false))
		if err := one.Lock(0, disk.Exclusive, false); !errors.Is(err, disk.ErrLocked) {
			t.Errorf("exclusive beside shared: %v", err)
		}
		byOther, _ := one.Locked(1)
		if byItself, _ := two.Locked(1); !byOther || byItself {
			t.Errorf("Locked is %t for the other file and %t for the holder", byOther, byItself)
		}
		waited := make(chan error)
		go func() { waited <- one.Lock(1, disk.Exclusive, true) }()
		must(t, two.Close(), <-waited)
	})
}

func TestReserveKeepsTheSize(t *testing.T) {
	onBothDisks(t, func(t *testing.T, dir string) {
		file := create(t, dir+"/f", "abc")
		must(t, file.Reserve(0, 1<<20))
		if info, _ := file.Stat(); info.Size != 3 {
			t.Errorf("size = %d", info.Size)
		}
	})
}

func TestIdentityAndTimeFollowTheFile(t *testing.T) {
	onBothDisks(t, func(t *testing.T, dir string) {
		before, _ := create(t, dir+"/f", "").Stat()
		when := time.Unix(1e9, 5)
		must(t, disk.SetModTime(dir+"/f", when), disk.Rename(dir+"/f", dir+"/g"), disk.Link(dir+"/g", dir+"/h"))
		linked, _ := disk.Stat(dir + "/h")
		fresh, _ := create(t, dir+"/f", "").Stat()
		if linked.Identity != before.Identity || fresh.Identity == before.Identity || !linked.ModTime.Equal(when) {
			t.Errorf("before %v, linked %v, fresh %v", before, linked, fresh)
		}
		if err := disk.Link(dir+"/f", dir+"/g"); !errors.Is(err, fs.ErrExist) {
			t.Errorf("linking over a name: %v", err)
		}
	})
}

func TestMappingSeesLaterWritesAndOutlivesTheFile(t *testing.T) {
	onBothDisks(t, func(t *testing.T, dir string) {
		file := create(t, dir+"/f", "ab")
		mapping, err := file.Map(1 << 30)
		must(t, err)
		_, err = file.WriteAt([]byte("cd"), 2)
		must(t, err, file.Close())
		if got := string(mapping.Bytes()[:4]); got != "abcd" {
			t.Errorf("mapped %q", got)
		}
		must(t, mapping.Close())
	})
}

func TestHelpers(t *testing.T) {
	onBothDisks(t, func(t *testing.T, dir string) {
		path := dir + "/a/b/f"
		must(t, disk.MkdirAll(filepath.Dir(path), 0o700), disk.ReplaceFile(path, []byte("longer"), 0o600),
			disk.ReplaceFile(path, []byte("new"), 0o600))
		if got, err := disk.ReadFile(path, 3); string(got) != "new" {
			t.Errorf("ReadFile = %q, %v", got, err)
		}
		if _, err := disk.ReadFile(path, 2); err == nil {
			t.Error("ReadFile went over its limit")
		}
		if disk.MkdirAll(path, 0o700) == nil {
			t.Error("MkdirAll took a file for a directory")
		}
		must(t, disk.RemoveAll(dir+"/a"), disk.RemoveAll(dir+"/a"))
		if left, err := disk.ReadDir(dir); len(left) != 0 || err != nil {
			t.Errorf("left: %v, %v", left, err)
		}
	})
}

func TestAttachRoutesWholeNamesUntilDetached(t *testing.T) {
	d := crashdisk.New(crashdisk.Options{})
	if disk.IsLocal(d.Root()) || disk.IsLocal(d.Root()+"/a/../b") || !disk.IsLocal(d.Root()+"x") {
		t.Error("paths are routed wrongly")
	}
	if d.Close(); !disk.IsLocal(d.Root()) {
		t.Error("the disk is still attached")
	}
}

func TestOpeningAFifoDoesNotHang(t *testing.T) {
	path := t.TempDir() + "/fifo"
	must(t, syscall.Mkfifo(path, 0o600))
	file, err := disk.Open(path)
	must(t, err)
	must(t, file.Close())
}

func TestCatchFaultTurnsATruncatedMappingIntoEIO(t *testing.T) {
	file := create(t, t.TempDir()+"/f", "abc")
	mapping, err := file.Map(4096)
	must(t, err, file.Truncate(0))
	defer mapping.Close()
	read := func() (b byte, err error) {
		defer disk.CatchFault(debug.SetPanicOnFault(true), file.Path(), &err)
		return mapping.Bytes()[0], nil
	}
	if _, err := read(); !errors.Is(err, syscall.EIO) {
		t.Errorf("error = %v, want EIO", err)
	}
}
