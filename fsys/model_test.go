package fsys_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

type file interface {
	io.ReadWriteSeeker
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
}

// twins does the same to a store and to a plain directory.
type twins struct {
	*testing.T
	*rand.Rand
	store      *fsys.FS
	dir, plain string
	files      [][2]file
	succeeded  map[string]int
}

func (m *twins) name() string {
	name := ""
	for range 1 + m.IntN(3)*m.IntN(2) {
		name = path.Join(name, string(rune('a'+m.IntN(5))))
	}
	return name
}

func (m *twins) onDisk(name string) string { return filepath.Join(m.plain, name) }

// size is mostly small, and now and then more than one record holds.
func (m *twins) size() int {
	if m.IntN(40) == 0 {
		return m.IntN(5 << 19)
	}
	return m.IntN(1<<17) >> m.IntN(17)
}

func (m *twins) contents() []byte {
	contents := make([]byte, m.size())
	_, _ = rand.NewChaCha8([32]byte{byte(m.Uint32()), byte(m.Uint32())}).Read(contents)
	start := m.IntN(len(contents) + 1)
	copy(contents[start:], bytes.Repeat([]byte{byte(m.IntN(2))}, m.IntN(len(contents)+1)))
	return contents
}

func cause(err error) error {
	if errno := syscall.Errno(0); errors.As(err, &errno) {
		return errno
	}
	return err
}

func (m *twins) same(op, name string, got, want error) bool {
	m.Helper()
	if !errors.Is(got, cause(want)) {
		m.Fatalf("%s %s: got %v, want %v", op, name, got, want)
	} else if got == nil {
		m.succeeded[op]++
	}
	return got == nil
}

// replace is what WriteFile promises, on a plain directory.
func (m *twins) replace(name string, contents []byte) error {
	temporary := m.plain + ".new"
	must(m, os.WriteFile(temporary, contents, 0o600))
	return syscall.Rename(temporary, m.onDisk(name))
}

func (m *twins) changeNames() {
	name, other := m.name(), m.name()
	at := m.onDisk(name)
	switch m.IntN(16) {
	case 0, 1, 2:
		m.same("mkdir", name, m.store.Mkdir(name, 0o700), os.Mkdir(at, 0o700))
	case 3, 4:
		contents := m.contents()
		m.same("writefile", name, m.store.WriteFile(name, contents, 0o600), m.replace(name, contents))
	case 5:
		contents := m.contents()
		m.same("put", name, m.store.Put(name, bytes.NewReader(contents), 0o600), m.replace(name, contents))
	case 6:
		// A target without ".." cannot lead out of the plain directory, wherever the link is moved.
		m.same("symlink", name, m.store.Symlink(other, name), os.Symlink(other, at))
	case 7:
		m.same("link", other+" "+name, m.store.Link(other, name), os.Link(m.onDisk(other), at))
	case 8, 9:
		m.same("rename", other+" "+name, m.store.Rename(other, name), syscall.Rename(m.onDisk(other), at))
	case 10, 11:
		m.same("remove", name, m.store.Remove(name), os.Remove(at))
	case 12:
		size := int64(m.size())
		m.same("truncate", name, m.store.Truncate(name, size), os.Truncate(at, size))
	case 13:
		perm := 0o700 | fs.FileMode(m.IntN(0o100))
		m.same("chmod", name, m.store.Chmod(name, perm), os.Chmod(at, perm))
	case 14:
		when := time.Unix(m.Int64N(1e9), 0)
		m.same("chtimes", name, m.store.Chtimes(name, when, when), os.Chtimes(at, when, when))
	case 15:
		if _, err := os.Lstat(at); err == nil && m.IntN(3) == 0 {
			m.same("removeall", name, m.store.RemoveAll(name), os.RemoveAll(at))
		}
	}
}

func (m *twins) openFile() {
	name := m.name()
	flag := []int{os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR | os.O_TRUNC, os.O_RDWR | os.O_APPEND}[m.IntN(5)] |
		[]int{0, os.O_CREATE, os.O_CREATE | os.O_EXCL}[m.IntN(3)]
	if info, err := os.Stat(m.onDisk(name)); err == nil && info.IsDir() && flag == os.O_RDONLY {
		return // a store lists directories without opening them
	}
	ours, err := m.store.OpenFile(name, flag, 0o600)
	theirs, want := os.OpenFile(m.onDisk(name), flag, 0o600)
	if m.same("open", fmt.Sprintf("%s with %#o", name, flag), err, want) {
		m.files = append(m.files, [2]file{ours, theirs})
		m.closeFiles(4)
	}
}

func (m *twins) closeFiles(keep int) {
	for ; len(m.files) > keep; m.files = m.files[1:] {
		must(m, errors.Join(m.files[0][0].Close(), m.files[0][1].Close()))
	}
}

func (m *twins) useFile() {
	pair := m.files[m.IntN(len(m.files))]
	op := []string{"read", "readat", "write", "writeat", "seek", "ftruncate"}[m.IntN(6)]
	contents, offset, whence := append(m.contents(), 1), int64(m.size()), m.IntN(3)
	var counts [2]int
	var errs [2]error
	var buffers [2][]byte
	if _, err := pair[1].WriteAt(nil, 0); err != nil && op == "writeat" {
		return // package os does not allow it with O_APPEND
	}
	for side, f := range pair {
		buffers[side] = slices.Clone(contents)
		switch op {
		case "read":
			counts[side], errs[side] = f.Read(buffers[side])
		case "readat":
			counts[side], errs[side] = f.ReadAt(buffers[side], offset)
		case "write":
			counts[side], errs[side] = f.Write(contents)
		case "writeat":
			counts[side], errs[side] = f.WriteAt(contents, offset)
		case "seek":
			at, err := f.Seek(offset-100, whence)
			counts[side], errs[side] = int(at), err
		case "ftruncate":
			if errs[side] = f.Truncate(offset); errors.Is(errs[side], syscall.EINVAL) {
				errs[side] = syscall.EBADF // POSIX allows either for a file that is open for reading
			}
		}
	}
	if m.same(op, "an open file", errs[0], errs[1]); counts[0] != counts[1] || !bytes.Equal(buffers[0], buffers[1]) {
		m.Fatalf("%s of %d bytes at %d: got %d, want %d, or the bytes differ", op, len(contents), offset, counts[0], counts[1])
	}
}

func picture(t testing.TB, root fs.FS) (lines []string) {
	must(t, fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		info, err := entry.Info()
		must(t, err)
		line := fmt.Sprint(name, " ", info.Mode())
		if info.ModTime().Unix() < 1e9 {
			line += fmt.Sprint(" mtime=", info.ModTime().Unix())
		}
		if !info.IsDir() {
			var links uint64
			switch sys := info.Sys().(type) {
			case *syscall.Stat_t:
				links = uint64(sys.Nlink) //nolint:unconvert // narrower on some processors
			case tree.Attr:
				links = uint64(sys.Links)
			}
			line += fmt.Sprint(" links=", links, " size=", info.Size())
		}
		if info.Mode().IsRegular() {
			contents, err := fs.ReadFile(root, name)
			must(t, err)
			line += fmt.Sprint(" sum=", xxhash.Sum64(contents))
		} else if !info.IsDir() {
			target, err := fs.ReadLink(root, name)
			must(t, err)
			line += " -> " + target
		}
		lines = append(lines, line)
		return nil
	}))
	return lines
}

func (m *twins) compare(after string) {
	if got, want := picture(m, m.store.FS()), picture(m, os.DirFS(m.plain)); !slices.Equal(got, want) {
		m.Fatalf("after %s the store holds\n%q, want\n%q", after, got, want)
	}
}

func (m *twins) maintain() {
	m.compare("changes")
	job := []string{"compaction", "compaction with history", "reopening", "reindex"}[m.IntN(4)]
	switch job {
	case "compaction":
		compact(m, m.store)
	case "compaction with history":
		_, err := m.store.Compact(m.Context(), maint.Options{Keep: time.Hour})
		must(m, err)
	default:
		m.closeFiles(0)
		if must(m, m.store.Close()); job == "reindex" {
			reindex(m, m.dir)
		}
		m.store = open(m, m.dir, fsys.Options{IndexInRAM: m.IntN(3) == 0, NoDataCache: m.IntN(3) == 0})
	}
	m.compare(job)
	checkClean(m, m.dir)
}

func TestStoreBehavesAsADirectory(t *testing.T) {
	for seed, variant := range []string{"hashed", "zstd", "hashed", "zstd"} {
		t.Run(fmt.Sprint(variant, "-", seed), func(t *testing.T) {
			m := &twins{T: t, Rand: rand.New(rand.NewPCG(uint64(seed), 0)), plain: t.TempDir(), succeeded: map[string]int{}}
			m.store, m.dir = create(t, variants[variant])
			defer m.closeFiles(0)
			for step := 1; step <= 3000; step++ {
				switch choice := m.IntN(10); {
				case step%250 == 0:
					m.maintain()
				case choice < 3 && len(m.files) > 0:
					m.useFile()
				case choice < 4:
					m.openFile()
				default:
					m.changeNames()
				}
			}
			if len(m.succeeded) != 18 {
				t.Errorf("some of the 18 operations never succeeded: %v", m.succeeded)
			}
		})
	}
}
