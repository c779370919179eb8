package workloads

import (
	"os"
	"path/filepath"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/bench/harness"
)

func readSuite() []harness.Workload {
	bothMounts := slices.Concat(treeReaderTargets(seqfs), treeReaderTargets(seqfsRO))
	return []harness.Workload{{
		Name:    "read/tree",
		Title:   "Read the Go distribution with find, tar and cat",
		Rounds:  3,
		Setup:   setUpReadTree,
		Targets: bothMounts,
	}, {
		Name:    "read/second-tree",
		Title:   "Read a second real tree with find, tar and cat",
		Rounds:  3,
		Setup:   func(e *harness.Env) []harness.Side { return mainReaders(newSample(e, e.SecondTree)) },
		Targets: bothMounts,
	}, {
		Name:    "read/cold",
		Title:   "Read the Go distribution with tar, with all caches dropped",
		Rounds:  3,
		Setup:   setUpColdRead,
		Targets: []harness.Target{harness.Beats(firstTar, seqfs, 1, plainFiles), harness.Beats(firstTar, seqfsRO, 1, plainFiles)},
	}, {
		Name:    "read/one-per-directory",
		Title:   "Read one file from each directory, where prefetching cannot help",
		Rounds:  5,
		Setup:   setUpOnePerDirectory,
		Targets: []harness.Target{harness.Beats("cat", seqfs, 1, squashfuse)},
	}, {
		Name:    "read/zstd",
		Title:   "Size and reading of the Go distribution under zstd, beside a squashfs at level 3",
		Rounds:  2,
		Setup:   setUpCompressed,
		Targets: compressedTargets(),
	}}
}

func mainReaders(s sample) []harness.Side {
	store := s.store("none")
	return []harness.Side{
		treeReader(seqfs, s, store, seqfsMounter(store)),
		treeReader(seqfsRO, s, store, seqfsMounter(store, "--ro")),
		squashfuseReader(s, s.squashfs()),
	}
}

func setUpReadTree(e *harness.Env) []harness.Side {
	s := newSample(e, e.Tree)
	sides := append(mainReaders(s),
		once(treeReader(bindfs, s, s.root, bindfsMounter(s.root))),
		once(treeReader(fuse2fs, s, s.ext4(), fuse2fsMounter(s.ext4(), "ro"))))
	if !canMountImages() {
		e.Logf("leaving out EROFS and ext4, which need root and loop devices")
		return sides
	}
	return append(sides,
		once(treeReader(erofs, s, s.erofs(), kernelMounter("erofs", s.erofs()))),
		once(treeReader(ext4, s, s.ext4(), kernelMounter("ext4", s.ext4()))))
}

func coldReader(name string, mount mounter) harness.Side {
	return harness.Side{Name: name, Run: func(t *harness.Trial) {
		m := mount(t.Env)
		t.DropCaches()
		t.Run("tar", "--version") // loading tar is no part of the work
		timeTar(t, firstTar, m.Dir)
	}}
}

func setUpColdRead(e *harness.Env) []harness.Side {
	s := newSample(e, e.Tree)
	return []harness.Side{
		coldReader(seqfs, seqfsMounter(s.store("none"))),
		coldReader(seqfsRO, seqfsMounter(s.store("none"), "--ro")),
		coldReader(plainFiles, plainMounter(s.root)),
	}
}

func setUpOnePerDirectory(e *harness.Env) []harness.Side {
	s := newSample(e, e.Tree)
	list, files := s.firstOfEachDirectory(), s.files()
	side := func(name, backing string, mount mounter) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Warm(backing)
			m := mount(t.Env)
			timeCat(t, "cat", m.Dir, list)
			var cached int
			for _, file := range files {
				cached += cachedBytes(t.Env, filepath.Join(m.Dir, file))
			}
			t.Record("brought into the page cache", harness.Bytes, float64(cached))
		}}
	}
	return []harness.Side{
		side(seqfs, s.store("none"), seqfsMounter(s.store("none"))),
		side(squashfuse, s.squashfs(), squashfuseMounter(s.squashfs())),
	}
}

// cachedBytes says how much of a file is in the page cache, without reading it.
func cachedBytes(e *harness.Env, path string) (cached int) {
	file := harness.Must(os.Open(path))
	defer file.Close()
	size, page := int(harness.Must(file.Stat()).Size()), os.Getpagesize()
	if size == 0 {
		return 0
	}
	mapped := harness.Must(unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_PRIVATE))
	resident := make([]byte, (size+page-1)/page)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(size), uintptr(unsafe.Pointer(&resident[0])))
	e.Check(unix.Munmap(mapped))
	if errno != 0 {
		e.Failf("mincore %s: %w", path, errno)
	}
	for _, flags := range resident {
		cached += int(flags&1) * page
	}
	return cached
}

func setUpCompressed(e *harness.Env) []harness.Side {
	s := newSample(e, e.Tree)
	store, image := s.store("zstd"), s.squashfsZstd()
	return []harness.Side{
		withSize(treeReader(seqfs, s, store, seqfsMounter(store)), store),
		withSize(squashfuseReader(s, image), image),
	}
}

func withSize(reader harness.Side, backing string) harness.Side {
	return harness.Side{Name: reader.Name, Run: func(t *harness.Trial) {
		_, size := t.Measure(backing)
		t.Record("size", harness.Bytes, float64(size))
		reader.Run(t)
	}}
}

func compressedTargets() []harness.Target {
	return []harness.Target{
		harness.Within("size", seqfs, 1.25, squashfuse),
		harness.Beats(firstFind, seqfs, 2, squashfuse),
		harness.Beats(firstTar, seqfs, 2, squashfuse),
		harness.Beats(secondTar, seqfs, 2, squashfuse),
		harness.Beats(randomCat, seqfs, 2, squashfuse),
		harness.AtMost(harness.Memory, seqfs, 150*harness.MiB),
	}
}
