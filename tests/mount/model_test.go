package mount_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/testkit"
)

// seedsVariable asks for a longer run of the model test.
const seedsVariable = "SEQFS_MODEL_SEEDS"

// TestModel does the same random things to a mount and to a plain directory.
func TestModel(t *testing.T) {
	t.Parallel()
	const rounds, stepsPerRound = 5, 1000
	seeds, err := strconv.Atoi(os.Getenv(seedsVariable))
	if err != nil {
		if seeds = 2; testing.Short() {
			seeds = 1
		}
	}
	succeeded := map[string]int{}
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := mountNew(t, "hashed")
			mounted, plain := newSide(m.Dir, seed), newSide(scratch(t), seed)
			defer mounted.closeAll()
			defer plain.closeAll()
			var history []string
			for range rounds {
				for step := range stepsPerRound {
					got, want := mounted.step(), plain.step()
					if history = append(history, want); got != want {
						t.Fatalf("after\n%s\n got %s\nwant %s", strings.Join(history[max(len(history)-30, 0):len(history)-1], "\n"), got, want)
					}
					if name, _, _ := strings.Cut(want, " "); strings.HasSuffix(want, ": <nil>") {
						succeeded[name]++
					}
					if step%50 == 0 && os.Geteuid() == 0 {
						// A remount has the kernel forget all files that are not open.
						must(t, unix.Mount("", m.Dir, "", unix.MS_REMOUNT|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOATIME, ""))
					}
					if step == stepsPerRound/2 && seed%2 == 1 {
						testkit.Run(t, "filesys", "compact", m.Store)
					}
				}
				mounted.closeAll()
				plain.closeAll()
				remountUnchanged(t, m)
				expectSameLines(t, "the tree", describeTree(t, m.Dir, chosenTime), describeTree(t, plain.root, chosenTime))
			}
		})
	}
	for _, operation := range operations {
		if !t.Failed() && len(succeeded) > 0 && succeeded[operation.name] == 0 {
			t.Errorf("%s never succeeded, so the test says little about it", operation.name)
		}
	}
}

// chosenTime shows a modification time only if the test chose it, so that the sides
// agree unless one has failed to keep it or to move it on.
func chosenTime(info *unix.Stat_t) string {
	if info.Mtim.Sec > 1e9 {
		return "recent"
	}
	return fmt.Sprint(info.Mtim)
}

// side is one directory under test. Both draw the same random numbers.
type side struct {
	*rand.Rand
	root string
	fds  [4]int
	said strings.Builder
}

func newSide(root string, seed uint64) *side {
	return &side{Rand: rand.New(rand.NewPCG(seed, 1)), root: root, fds: [4]int{-1, -1, -1, -1}}
}

func (s *side) closeAll() {
	for slot := range s.fds {
		s.replace(slot, -1)
	}
}

func (s *side) replace(slot, fd int) {
	if s.fds[slot] >= 0 {
		unix.Close(s.fds[slot])
	}
	s.fds[slot] = fd
}

// note records an argument or a result.
func note[T any](s *side, value T) T {
	fmt.Fprint(&s.said, " ", value)
	return value
}

func pick[T any](s *side, choices ...T) T { return note(s, choices[s.IntN(len(choices))]) }

func (s *side) relative() string {
	parts := make([]string, 1+s.IntN(5)/3+s.IntN(8)/7)
	for i := range parts {
		parts[i] = string(rune('a' + s.IntN(5)))
	}
	return note(s, filepath.Join(parts...))
}

func (s *side) path() string { return filepath.Join(s.root, s.relative()) }
func (s *side) fd() int      { return s.fds[note(s, s.IntN(len(s.fds)))] }

// amount is a size or an offset, often at the edge of a page or a record.
func (s *side) amount() int {
	edge := []int{0, 0, 4096, 8192, 65536, 131072, 1 << 20}[s.IntN(7)]
	return note(s, max(edge+[]int{0, 1, -1, s.IntN(100), s.IntN(9000)}[s.IntN(5)], 0))
}

func (s *side) offset() int64 { return int64(s.amount()) }
func (s *side) bytes() []byte { return noise(s.Int(), s.amount()) }

func (s *side) count(n int, err error) error {
	note(s, n)
	return err
}

// step does one operation, and describes it and all that came of it.
func (s *side) step() string {
	s.said.Reset()
	operation := operations[s.IntN(len(operations))]
	err := operation.do(s)
	return fmt.Sprintf("%s%s: %v", operation.name, &s.said, err)
}

func (s *side) open() error {
	flags := pick(s, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_WRONLY, unix.O_RDONLY) |
		pick(s, 0, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT|unix.O_EXCL, unix.O_CREAT|unix.O_TRUNC, unix.O_CREAT|unix.O_APPEND, unix.O_NOFOLLOW)
	fd, err := unix.Open(s.path(), flags|unix.O_CLOEXEC, 0o666)
	if err != nil {
		return err
	}
	// File systems differ in what they let programs do to an open directory.
	if info := new(unix.Stat_t); unix.Fstat(fd, info) == nil && info.Mode&unix.S_IFMT == unix.S_IFDIR {
		return unix.Close(fd)
	}
	s.replace(note(s, s.IntN(len(s.fds))), fd)
	return nil
}

func (s *side) read() error {
	buffer := make([]byte, s.amount())
	n, err := unix.Pread(s.fd(), buffer, s.offset())
	note(s, xxhash.Sum64(buffer))
	return s.count(n, err)
}

func (s *side) writeMapped() error {
	fd, contents, offset := s.fd(), s.bytes(), s.amount()
	var info unix.Stat_t
	if err := unix.Fstat(fd, &info); err != nil || int64(offset) >= info.Size {
		return err
	}
	mapped, err := unix.Mmap(fd, 0, int(info.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	copy(mapped[offset:], contents)
	// When a mapping's writes move the time is up to the file system.
	if err := unix.Munmap(mapped); err != nil {
		return err
	}
	return unix.Futimes(fd, nil)
}

// allocate moves the time itself, for the same reason.
func (s *side) allocate() error {
	fd := s.fd()
	if err := unix.Fallocate(fd, pick[uint32](s, 0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE), s.offset(), s.offset()); err != nil {
		return err
	}
	return unix.Futimes(fd, nil)
}

func (s *side) statOpen() error {
	var info unix.Stat_t
	err := unix.Fstat(s.fd(), &info)
	note(s, fmt.Sprint(info.Mode, info.Nlink, info.Size, chosenTime(&info)))
	return err
}

func (s *side) list() error {
	entries, err := os.ReadDir(s.path())
	note(s, fmt.Sprint(entries, err == nil))
	return nil
}

func (s *side) setTimes() error {
	when := unix.Timespec{Sec: note(s, s.Int64N(2e9)-1e9), Nsec: s.Int64N(1e9)}
	return unix.UtimesNanoAt(unix.AT_FDCWD, s.path(), []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW)
}

func (s *side) rename() error {
	return unix.Renameat2(unix.AT_FDCWD, s.path(), unix.AT_FDCWD, s.path(), pick[uint](s, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE))
}

func (s *side) chown() error {
	path, user, group := s.path(), pick(s, -1, 0, plainUser), pick(s, -1, 0, plainUser)
	if user == -1 && group == -1 {
		return nil // POSIX leaves open whether this clears set-user-ID, and FUSE is not told of it
	}
	return unix.Lchown(path, user, group)
}

func (s *side) xattrName() string { return pick(s, "user.a", "user.b") }

var operations = []struct {
	name string
	do   func(*side) error
}{
	{"open", (*side).open},
	{"open", (*side).open},
	{"open", (*side).open},
	{"pread", (*side).read},
	{"pread", (*side).read},
	{"write", func(s *side) error { return s.count(unix.Write(s.fd(), s.bytes())) }},
	{"pwrite", func(s *side) error { return s.count(unix.Pwrite(s.fd(), s.bytes(), s.offset())) }},
	{"mmap", (*side).writeMapped},
	{"ftruncate", func(s *side) error { return unix.Ftruncate(s.fd(), s.offset()) }},
	{"fallocate", (*side).allocate},
	{"fstat", (*side).statOpen},
	{"fadvise", func(s *side) error { return unix.Fadvise(s.fd(), 0, 0, unix.FADV_DONTNEED) }},
	{"mkdir", func(s *side) error { return unix.Mkdir(s.path(), 0o777) }},
	{"rmdir", func(s *side) error { return unix.Rmdir(s.path()) }},
	{"unlink", func(s *side) error { return unix.Unlink(s.path()) }},
	{"unlink", func(s *side) error { return unix.Unlink(s.path()) }},
	{"rename", (*side).rename},
	{"link", func(s *side) error { return unix.Link(s.path(), s.path()) }},
	{"symlink", func(s *side) error { return unix.Symlink(s.relative(), s.path()) }},
	{"chmod", func(s *side) error {
		return unix.Chmod(s.path(), pick[uint32](s, 0o700, 0o755, 0o555, 0o1777, 0o2775, 0o6755))
	}},
	{"chown", (*side).chown},
	{"utimens", (*side).setTimes},
	{"setxattr", func(s *side) error {
		return unix.Setxattr(s.path(), s.xattrName(), noise(s.Int(), s.IntN(40)), pick(s, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE))
	}},
	{"removexattr", func(s *side) error { return unix.Removexattr(s.path(), s.xattrName()) }},
	{"describe", func(s *side) error { note(s, describeFile(s.path(), chosenTime)); return nil }},
	{"describe", func(s *side) error { note(s, describeFile(s.path(), chosenTime)); return nil }},
	{"list", (*side).list},
}
