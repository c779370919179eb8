package workloads

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/bench/harness"
)

// top is the one directory in a sample's root. It keeps a file system's own entries,
// such as lost+found, out of the work.
const top = "tree"

// sample is a copy of a real tree, and the images made from it.
type sample struct {
	env  *harness.Env
	name string
	// root holds the tree under the name top.
	root string
}

func newSample(e *harness.Env, source string) sample {
	source = harness.Must(filepath.EvalSymlinks(harness.Must(filepath.Abs(source))))
	name := fmt.Sprintf("%s-%08x", filepath.Base(source), uint32(xxhash.Sum64String(source)))
	return sample{e, name, e.Fixture(name, func(root string) {
		e.Check(os.Mkdir(root, 0o755))
		e.Run("cp", "-a", source, filepath.Join(root, top))
		e.Run("chmod", "-R", "u+w", root) // a toolchain in the module cache is read-only
	})}
}

// store returns a hashed store of the tree, compressed with "none" or "zstd".
func (s sample) store(compress string) string {
	return s.env.Fixture(s.name+"."+compress+".store", func(store string) {
		s.env.Run("filesys", "create", "--compress", compress, store)
		s.env.Run("filesys", "import", store, s.root)
	})
}

// mksquashfsPlain returns the arguments that make an uncompressed image.
func mksquashfsPlain(root, image string) []string {
	return []string{root, image, "-quiet", "-no-progress", "-noI", "-noD", "-noF", "-noX"}
}

func (s sample) squashfs() string {
	return s.env.Fixture(s.name+".squashfs", func(image string) {
		s.env.Run("mksquashfs", mksquashfsPlain(s.root, image)...)
	})
}

func (s sample) squashfsZstd() string {
	return s.env.Fixture(s.name+".zstd.squashfs", func(image string) {
		s.env.Run("mksquashfs", s.root, image, "-quiet", "-no-progress", "-comp", "zstd", "-Xcompression-level", "3")
	})
}

func (s sample) erofs() string {
	return s.env.Fixture(s.name+".erofs", func(image string) { s.env.Run("mkfs.erofs", "--quiet", image, s.root) })
}

func (s sample) ext4() string {
	return s.env.Fixture(s.name+".ext4", func(image string) {
		files, bytes := s.env.Measure(s.root)
		makeExt4(s.env, image, files, bytes, "-d", s.root)
	})
}

// makeExt4 makes an image with room to spare for so many files and bytes. It has no
// journal, which fuse2fs would not use.
func makeExt4(e *harness.Env, image string, files, bytes int64, flags ...string) {
	kib := (bytes+files*8192)*5/4/1024 + 16<<10
	e.Run("mkfs.ext4", append(flags, "-q", "-b", "4096", "-O", "^has_journal", "-N", fmt.Sprint(2*files+1000), image, fmt.Sprint(kib, "k"))...)
}

func (s sample) tar() string {
	return s.env.Fixture(s.name+".tar", func(archive string) { s.env.Run("tar", "-C", s.root, "-cf", archive, top) })
}

// files returns the paths of the regular files from root, in the order of a walk.
func (s sample) files() []string {
	var paths []string
	s.env.Check(filepath.WalkDir(s.root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			paths = append(paths, strings.TrimPrefix(path, s.root+"/"))
		}
		return err
	}))
	return paths
}

// shuffled returns a list for "xargs -0" of every file, in a fixed random order.
func (s sample) shuffled() string {
	return s.env.Fixture(s.name+".shuffled", func(list string) {
		paths := s.files()
		rand.New(rand.NewPCG(1, 1)).Shuffle(len(paths), func(i, j int) { paths[i], paths[j] = paths[j], paths[i] })
		s.env.Check(os.WriteFile(list, []byte(strings.Join(paths, "\x00")), 0o644))
	})
}

// firstOfEachDirectory returns a list for "xargs -0" of one file from each directory.
// Reading the first is what most looks like the start of a scan.
func (s sample) firstOfEachDirectory() string {
	return s.env.Fixture(s.name+".firsts", func(list string) {
		var firsts []string
		seen := map[string]bool{}
		for _, path := range s.files() {
			if dir := filepath.Dir(path); !seen[dir] {
				seen[dir] = true
				firsts = append(firsts, path)
			}
		}
		s.env.Check(os.WriteFile(list, []byte(strings.Join(firsts, "\x00")), 0o644))
	})
}
