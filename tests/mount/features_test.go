package mount_test

import (
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestFeatures(t *testing.T) {
	t.Parallel()
	for name, feature := range map[string]func(*testing.T, *testkit.Mounted){
		"special files": specialFiles, "removed while open": removedWhileOpen, "holes": holes, "shared mappings": sharedMappings,
		"fallocate": fallocate, "extended attributes": extendedAttributes, "times": times, "statfs": statfs,
		"changing listing": changingListing, "refusals": refusals, "hidden directory": hiddenDirectory, "programs": programs,
	} {
		t.Run(name, func(t *testing.T) { feature(t, mountNew(t, "hashed")) })
	}
}

func specialFiles(t *testing.T, m *testkit.Mounted) {
	// A socket's path must be short.
	dir := open(t, m.Dir, os.O_RDONLY)
	address := &net.UnixAddr{Net: "unixgram", Name: fmt.Sprintf("/proc/self/fd/%d/socket", dir.Fd())}
	server, err := net.ListenUnixgram("unixgram", address)
	must(t, err)
	client, err := net.DialUnix("unixgram", nil, address)
	must(t, err)
	_, err = client.Write([]byte("x"))
	must(t, err)
	_, err = server.Read(make([]byte, 1))
	must(t, err)
	client.Close()
	server.Close()
	dir.Close()
	shell(t, m.Dir, `
		mkfifo fifo; echo through >fifo & same "$(cat fifo)" through
		ln -s "$(printf 'x%.0s' {1..4095})" symlink
		mkdir -p dir/{one,two}; echo text >file; ln file dir/link; echo more >>dir/link
		if ((EUID == 0)); then mknod device c 1 3; refused "Permission denied" cat device; fi`)
	remountUnchanged(t, m)
	shell(t, m.Dir, `[[ -S socket && -p fifo && file -ef dir/link ]]; same "$(stat -c %h file dir | xargs) $(xargs <file)" "2 4 text more"`)
}

func removedWhileOpen(t *testing.T, m *testkit.Mounted) {
	shell(t, m.Dir, `
		seq 100000 >file; exec 3<>file; rm file
		echo old >target; exec 4<target; echo new >other; mv other target
		echo added >>/dev/fd/3
		filesys compact "$1" >/dev/null
		for fd in 3 4; do dd if=/dev/fd/$fd iflag=nocache count=0 status=none; done
		cmp /dev/fd/3 <(seq 100000; echo added)
		same "$(cat <&4) $(stat -Lc %h /dev/fd/3) $(ls -A)" "old 0 target"
		mkdir gone; cd gone; rmdir ../gone; refused "No such file" touch file`, m.Store)
	remountUnchanged(t, m)
	shell(t, m.Store, `filesys compact . >/dev/null; (($(stat -c %s fs.data) < 100000))`)
}

func holes(t *testing.T, m *testkit.Mounted) {
	const far = 1 << 50
	file := open(t, m.Path("sparse"), os.O_RDWR|os.O_CREATE)
	for _, offset := range []int64{1 << 20, far} {
		_, err := file.WriteAt(noise(1, 8192), offset)
		must(t, err)
	}
	must(t, file.Truncate(math.MaxInt64))
	must(t, file.Close())
	m.Remount()

	file = open(t, m.Path("sparse"), os.O_RDONLY)
	offset := int64(0)
	for i, want := range []int64{1 << 20, 1<<20 + 8192, far, far + 8192} {
		var err error
		offset, err = file.Seek(offset, []int{unix.SEEK_DATA, unix.SEEK_HOLE}[i%2])
		must(t, err)
		expect(t, "edge of data", offset, want)
	}
	_, err := file.Seek(offset, unix.SEEK_DATA)
	expectErrno(t, "data past the last", err, unix.ENXIO)
	got := make([]byte, 8200)
	_, err = file.ReadAt(got, far-8)
	must(t, err)
	expect(t, "bytes across an edge", string(got) == string(make([]byte, 8))+string(noise(1, 8192)), true)
	info := stat(t, m.Path("sparse"))
	expect(t, "size", info.Size, math.MaxInt64)
	expect(t, "blocks", info.Blocks, 32)
}

// mapNew returns a shared mapping of a new file, which nothing else keeps open.
func mapNew(t *testing.T, path string, size int) []byte {
	t.Helper()
	file := open(t, path, os.O_RDWR|os.O_CREATE)
	must(t, file.Truncate(int64(size)))
	mapped, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	must(t, file.Close())
	return mapped
}

func sharedMappings(t *testing.T, m *testkit.Mounted) {
	want := noise(1, 300_000)
	mapped := mapNew(t, m.Path("file"), len(want))
	copy(mapped, want)
	expect(t, "another process sees the mapping", shell(t, m.Dir, `cat file`) == string(want), true)
	shell(t, m.Dir, `printf written | dd of=file bs=7 seek=1000 conv=notrunc status=none`)
	expect(t, "the mapping after another's write", string(mapped[7000:7007]), "written")
	copy(want[7000:], "written")
	must(t, unix.Msync(mapped, unix.MS_SYNC))
	expect(t, "msync stores it", testkit.Run(t, "filesys", "cat", m.Store, "file") == string(want), true)
	mapped[0]++
	must(t, unix.Munmap(mapped))
	remountUnchanged(t, m)
	expect(t, "a byte changed after msync", read(t, m.Path("file"))[0], want[0]+1)
}

func fallocate(t *testing.T, m *testkit.Mounted) {
	shell(t, m.Dir, `
		fallocate -l 1M grown; : >kept; fallocate -n -l 1M kept
		for file in punched zeroed; do head -c 64K /dev/zero | tr '\0' x >$file; done
		fallocate -p -o 4K -l 32K punched; fallocate -z -o 60K -l 8K zeroed
		refused "not supported" fallocate -c -o 0 -l 4K zeroed
		refused "No space left" fallocate -l 1P huge`)
	m.Remount()
	shell(t, m.Dir, `
		same "$(stat -c %s grown kept punched zeroed huge | xargs)" "1048576 0 65536 69632 0"
		same "$(du -k punched | cut -f1) $(tr -d '\0' <punched | wc -c) $(tr -d '\0' <zeroed | wc -c)" "32 32768 61440"`)
}

func extendedAttributes(t *testing.T, m *testkit.Mounted) {
	path, largest := m.Path("file"), noise(1, 64<<10)
	write(t, path, "text")
	must(t, unix.Setxattr(path, "user.large", largest, 0))
	must(t, unix.Setxattr(path, "user.empty", nil, 0))
	must(t, unix.Setxattr(m.Dir, "user.root", []byte("value"), 0))
	expectErrno(t, "a value past the limit", unix.Setxattr(path, "user.larger", append(largest, 0), 0), unix.E2BIG)
	remountUnchanged(t, m)
	value, err := xattr(path, "user.large")
	must(t, err)
	expect(t, "the largest value", value == string(largest), true)
	size, err := unix.Getxattr(path, "user.large", nil)
	must(t, err)
	expect(t, "its size", size, len(largest))
	_, err = unix.Getxattr(path, "user.large", make([]byte, 10))
	expectErrno(t, "a small buffer", err, unix.ERANGE)
	value, err = xattr(m.Dir, "user.root")
	must(t, err)
	expect(t, "the root's value", value, "value")
}

func times(t *testing.T, m *testkit.Mounted) {
	chosen := []unix.Timespec{{Sec: 0}, {Sec: -1, Nsec: 999_999_999}, {Sec: 1e9, Nsec: 1}, {Sec: 1 << 40, Nsec: 5}, {Sec: -1 << 40}}
	for i, when := range chosen {
		write(t, m.Path(fmt.Sprint(i)), "text")
		must(t, unix.UtimesNano(m.Path(fmt.Sprint(i)), []unix.Timespec{{Sec: 7, Nsec: 8}, when}))
	}
	remountUnchanged(t, m)
	for i, when := range chosen {
		info := stat(t, m.Path(fmt.Sprint(i)))
		expect(t, "mtime", info.Mtim, when)
		expect(t, "atime", info.Atim, unix.Timespec{Sec: 7, Nsec: 8})
	}
	shell(t, m.Dir, `
		moves() { # FORMAT FILE COMMAND...
			local before; before=$(stat -c "$1" "$2"); "${@:3}"
			[[ $(stat -c "$1" "$2") > $before ]] || { echo "${*:3} left $1 of $2" >&2; return 1; }
		}
		mkdir dir; echo >dir/file
		moves %y dir touch dir/new; moves %y dir mv dir/new dir/renamed; moves %y dir rm dir/renamed
		moves %z dir/file chmod 600 dir/file; moves %z dir/file ln dir/file link; moves %z dir/file rm link
		moves %y dir/file truncate -s 5 dir/file; moves %y dir/file sh -c 'echo >>dir/file'`)
}

func statfs(t *testing.T, m *testkit.Mounted) {
	shell(t, m.Dir, `
		used() { df --output="$1" -k . | tail -1; }
		bytes=$(used used) files=$(used iused)
		head -c 8M /dev/urandom >file; mkdir dir
		same $(($(used iused) - files)) 2
		(($(used used) - bytes >= 8192 && $(used used) - bytes < 8400 && $(used avail) > 0))
		same "$(stat -f -c %l .)" 255`)
}

// changingListing wants each name that stays listed once, whatever happens around it.
func changingListing(t *testing.T, m *testkit.Mounted) {
	const files = 600
	name := func(kind string, number int) string { return fmt.Sprintf("%s-%0100d", kind, number) }
	for number := range files {
		write(t, m.Path(name("stays", number)), "")
		write(t, m.Path(name("goes", number)), "")
	}
	dir, seen := open(t, m.Dir, os.O_RDONLY), map[string]int{}
	for number := 0; ; number++ {
		names, err := dir.Readdirnames(3)
		if err == io.EOF {
			break
		}
		must(t, err)
		for _, listed := range names {
			seen[listed]++
		}
		if number < files {
			must(t, os.Remove(m.Path(name("goes", number*7%files))))
			write(t, m.Path(name("comes", number)), "")
		}
		if number == files/4 {
			testkit.Run(t, "filesys", "compact", m.Store)
		}
	}
	for number := range files {
		expect(t, "times that a lasting name was listed", seen[name("stays", number)], 1)
	}
	for listed, count := range seen {
		expect(t, "times that "+listed+" was listed", count, 1)
	}
	must(t, dir.Close())
	remountUnchanged(t, m)
}

func refusals(t *testing.T, m *testkit.Mounted) {
	longest := strings.Repeat("n", 255)
	write(t, m.Path(longest), "text")
	expectErrno(t, "a long name", os.Mkdir(m.Path(longest+"n"), 0o755), unix.ENAMETOOLONG)
	expectErrno(t, "renaming to one", os.Rename(m.Path(longest), m.Path(longest+"n")), unix.ENAMETOOLONG)
	if err := unix.Renameat2(unix.AT_FDCWD, m.Path(longest), unix.AT_FDCWD, m.Path("other"), unix.RENAME_WHITEOUT); err == nil {
		t.Error("a whiteout was accepted")
	}
	// An ACL that lets user 12 read: a version, then entries of tag, permissions and id.
	acl := []byte{2, 0, 0, 0}
	for _, entry := range [][3]byte{{1, 6}, {2, 4, 12}, {4}, {0x10, 4}, {0x20}} {
		acl = append(acl, entry[0], 0, entry[1], 0, entry[2], 0, 0, 0)
	}
	expectErrno(t, "an ACL", unix.Setxattr(m.Path(longest), "system.posix_acl_access", acl, 0), unix.ENOTSUP)
	expectErrno(t, "a default ACL", unix.Setxattr(m.Dir, "system.posix_acl_default", acl, 0), unix.ENOTSUP)
	remountUnchanged(t, m)
}

func hiddenDirectory(t *testing.T, m *testkit.Mounted) {
	shell(t, m.Dir, `
		echo text >file; : >.go-fuse-epoll-hack
		same "$(ls -A | xargs) $(ls .seqfs)" ".go-fuse-epoll-hack file status.json"
		grep -q '"files": 2,' .seqfs/status.json
		rm .go-fuse-epoll-hack
		grep -q '"files": 1,' .seqfs/status.json
		refused "" touch .seqfs/new; refused "" rm -rf .seqfs; refused "" mv .seqfs moved; refused "" mv file .seqfs/
		same "$(cat file) $(ls -A)" "text file"`)
}

func programs(t *testing.T, m *testkit.Mounted) {
	shell(t, m.Dir, `cp "$(type -P echo)" echo; same "$(./echo runs)" runs`)
}
