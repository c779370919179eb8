package workloads

import (
	"archive/tar"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/bench/harness"
)

const mksquashfs = "mksquashfs"

func writeSuite() []harness.Workload {
	daemonMemory := harness.AtMost(harness.Memory, seqfs, 150*harness.MiB)
	return []harness.Workload{{
		Name:    "write/untar",
		Title:   "Unpack the Go distribution into a mount, until durable",
		Rounds:  3,
		Setup:   setUpUntar,
		Targets: []harness.Target{harness.Beats("tar -x", seqfs, 1.2, bindfs), harness.Beats("tar -x", seqfs, 2, fuse2fs), daemonMemory},
	}, {
		Name:   "write/large-file",
		Title:  "Write a 2 GiB file until durable, and read it from a new mount",
		Rounds: 2,
		Setup: func(e *harness.Env) []harness.Side {
			return largeFileSides(harness.Pick(e, 2, 2048), writables)
		},
		Targets: []harness.Target{harness.Beats("write", seqfs, 1.5, fuse2fs, bindfs), harness.Beats("read", seqfs, 1.5, fuse2fs, bindfs)},
	}, {
		Name:   "write/memory",
		Title:  "The daemon's memory while a 4 GiB file is written and read",
		Rounds: 1,
		Setup: func(e *harness.Env) []harness.Side {
			return largeFileSides(harness.Pick(e, 4, 4096), writables[:1])
		},
		Targets: []harness.Target{daemonMemory},
	}, {
		Name:    "write/import",
		Title:   "Pack the Go distribution without a mount, until durable",
		Rounds:  5,
		Setup:   func(e *harness.Env) []harness.Side { return importSides(newSample(e, e.Tree)) },
		Targets: []harness.Target{harness.Beats("import", seqfs, 1.2, mksquashfs)},
	}, {
		Name:    "write/import-second-tree",
		Title:   "Pack a second real tree without a mount, until durable",
		Rounds:  3,
		Setup:   func(e *harness.Env) []harness.Side { return importSides(newSample(e, e.SecondTree)) },
		Targets: []harness.Target{harness.Beats("import", seqfs, 1.2, mksquashfs)},
	}}
}

// writable makes an empty file system at a path, with room for so many files and bytes.
type writable struct {
	name   string
	create func(e *harness.Env, path string, files, bytes int64) mounter
}

var writables = []writable{
	{seqfs, func(e *harness.Env, store string, _, _ int64) mounter {
		e.Run("filesys", "create", store)
		return seqfsMounter(store)
	}},
	{bindfs, func(e *harness.Env, dir string, _, _ int64) mounter {
		e.Check(os.Mkdir(dir, 0o755))
		return bindfsMounter(dir)
	}},
	{fuse2fs, func(e *harness.Env, image string, files, bytes int64) mounter {
		makeExt4(e, image, files, bytes)
		return fuse2fsMounter(image, "rw")
	}},
	{plainFiles, func(e *harness.Env, dir string, _, _ int64) mounter {
		e.Check(os.Mkdir(dir, 0o755))
		return plainMounter(dir)
	}},
}

// timeDurably times work on a new mount, the unmount, and a sync of the disk below.
func timeDurably(t *harness.Trial, metric string, mount mounter, work func(dir string)) (peakMemory float64) {
	m := mount(t.Env)
	memory := m.WatchMemory()
	t.Sync()
	t.Time(metric, func() {
		work(m.Dir)
		m.Unmount()
		t.Sync()
	})
	return memory.Peak()
}

func didKeep(t *harness.Trial, files, bytes int64) { t.Did("kept %d files of %d bytes", files, bytes) }

func didKeepTree(t *harness.Trial, mount mounter) {
	files, bytes := t.Measure(filepath.Join(mount(t.Env).Dir, top))
	didKeep(t, files, bytes)
}

func setUpUntar(e *harness.Env) (sides []harness.Side) {
	s := newSample(e, e.Tree)
	archive := s.tar()
	files, bytes := e.Measure(s.root)
	for _, w := range writables {
		sides = append(sides, harness.Side{Name: w.name, Once: w.name == fuse2fs, Run: func(t *harness.Trial) {
			// The trees stay until the last round, since ext4 is slow to make files just
			// after many were deleted, and that would count against bindfs.
			path := filepath.Join(harness.Must(os.MkdirTemp(e.Path(""), "")), "backing")
			mount := w.create(t.Env, path, files, bytes)
			t.Warm(archive)
			recordMemory(t, timeDurably(t, "tar -x", mount, func(dir string) { t.Run("tar", "-C", dir, "-xf", archive) }))
			didKeepTree(t, mount)
		}})
	}
	return sides
}

func largeFileSides(mebibytes int, on []writable) (sides []harness.Side) {
	for _, w := range on {
		sides = append(sides, harness.Side{Name: w.name, Run: func(t *harness.Trial) {
			backing := t.Path("backing")
			mount := w.create(t.Env, backing, 1, int64(mebibytes)*harness.MiB)
			var written uint64
			peak := timeDurably(t, "write", mount, func(dir string) { written = writeLargeFile(t, filepath.Join(dir, "large"), mebibytes) })

			t.Warm(backing)
			m := mount(t.Env)
			memory := m.WatchMemory()
			t.Time("read", func() {
				if read := readLargeFile(t, filepath.Join(m.Dir, "large"), mebibytes); read != written {
					t.Failf("read other bytes than were written")
				}
			})
			recordMemory(t, max(peak, memory.Peak()))
			t.Did("wrote and read %d MiB, xxhash of samples %016x", mebibytes, written)
		}})
	}
	return sides
}

// Hashing all of a large file would cost as much as a fast read of it, so only so
// many bytes of each MiB are compared.
const sampledBytes = 4096

// writeLargeFile writes random bytes a MiB at a time, no two MiB alike.
func writeLargeFile(t *harness.Trial, path string, mebibytes int) (digest uint64) {
	block := make([]byte, harness.MiB)
	harness.Must(rand.NewChaCha8([32]byte{}).Read(block))
	hash := xxhash.New()
	file := harness.Must(os.Create(path))
	defer file.Close()
	for i := range mebibytes {
		binary.LittleEndian.PutUint64(block, uint64(i))
		_, err := file.Write(block)
		t.Check(err)
		harness.Must(hash.Write(block[:sampledBytes]))
	}
	t.Check(file.Close())
	return hash.Sum64()
}

func readLargeFile(t *harness.Trial, path string, mebibytes int) (digest uint64) {
	block := make([]byte, harness.MiB)
	hash := xxhash.New()
	file := harness.Must(os.Open(path))
	defer file.Close()
	for range mebibytes {
		_, err := io.ReadFull(file, block)
		t.Check(err)
		harness.Must(hash.Write(block[:sampledBytes]))
	}
	return hash.Sum64()
}

func importSides(s sample) []harness.Side {
	side := func(name string, pack, verify func(t *harness.Trial, out string)) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Warm(s.root)
			t.Time("import", func() {
				pack(t, t.Path("out"))
				t.Sync()
			})
			verify(t, t.Path("out"))
		}}
	}
	return []harness.Side{
		side(seqfs, func(t *harness.Trial, store string) {
			t.Run("filesys", "create", store)
			t.Run("filesys", "import", store, s.root)
		}, func(t *harness.Trial, store string) { didKeepTree(t, seqfsMounter(store, "--ro")) }),
		side(mksquashfs, func(t *harness.Trial, image string) {
			// seqfs does not look for equal files either.
			t.Run("mksquashfs", append(mksquashfsPlain(s.root, image), "-no-duplicates")...)
		}, func(t *harness.Trial, image string) { didKeepTree(t, squashfuseMounter(image)) }),
		side("tar -c", func(t *harness.Trial, archive string) {
			t.Run("tar", "-C", s.root, "-cf", archive, top)
		}, didKeepTar),
	}
}

func didKeepTar(t *harness.Trial, archive string) {
	file := harness.Must(os.Open(archive))
	defer file.Close()
	sizes := map[string]int64{}
	var bytes int64
	for entries := tar.NewReader(file); ; {
		entry, err := entries.Next()
		if err == io.EOF {
			break
		}
		t.Check(err)
		switch entry.Typeflag {
		case tar.TypeReg:
			sizes[entry.Name] = entry.Size
		case tar.TypeLink:
			sizes[entry.Name] = sizes[entry.Linkname]
		}
		bytes += sizes[entry.Name]
	}
	didKeep(t, int64(len(sizes)), bytes)
}
