package mount_test

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestCopyingToAnAppendMount(t *testing.T) {
	testkit.NeedTool(t, "rsync")
	t.Parallel()
	m, source := mountNew(t, "append"), sampleTree(t)
	copies := map[string]string{
		"cp":         `cp -a "$1/." .`,
		"tar":        `tar -C "$1" --format=posix -c . | tar -xp`,
		"sparse tar": `tar -C "$1" --format=posix --sparse --xattrs -c . | tar --xattrs -xp`,
		"rsync":      `rsync -aH "$1/" .; rsync -aHI "$1/" .`,
		"from mount": `cp -a "$1" ../first; rsync -aHSX ../first/ ../second; cp -a --preserve=xattr ../second/. .`,
	}
	for name, command := range copies {
		must(t, os.Mkdir(m.Path(name), 0o755))
		expect(t, "what "+name+" says", shell(t, m.Path(name), "exec 2>&1; "+command, source), "")
	}
	remountUnchanged(t, m)
	for name := range copies {
		expectSameLines(t, name, manifest(t, m.Path(name)), manifest(t, source))
	}
}

func TestAppendRules(t *testing.T) {
	t.Parallel()
	m := mountNew(t, "append")
	shell(t, m.Dir, `
		exec 3>one 4>two
		for n in 1 2; do echo $n >&3; echo $n >&4; done
		exec 3>&- 4>&-
		for n in {1..4}; do seq 20000 >parallel$n & done; wait
		echo first >earlier; echo first >last; echo second >>last`)
	for range 2 {
		for _, flags := range []int{os.O_WRONLY, os.O_RDWR, os.O_WRONLY | os.O_APPEND, os.O_WRONLY | os.O_CREATE | os.O_TRUNC} {
			_, err := os.OpenFile(m.Path("earlier"), flags, 0o644)
			expectErrno(t, "opening an earlier file to write", err, unix.EPERM)
		}
		_, err := os.OpenFile(m.Path("last"), os.O_WRONLY|os.O_TRUNC, 0)
		expectErrno(t, "opening the last file to empty it", err, unix.EPERM)
		expectErrno(t, "truncating an earlier file", os.Truncate(m.Path("earlier"), 1), unix.EPERM)

		last := open(t, m.Path("last"), os.O_RDWR)
		_, err = last.WriteAt([]byte("x"), 0)
		expectErrno(t, "overwriting", err, unix.EPERM)
		_, err = last.WriteAt([]byte("x"), 100)
		expectErrno(t, "writing past the end", err, unix.EPERM)
		expectErrno(t, "truncating", last.Truncate(1), unix.EPERM)
		expectErrno(t, "punching", unix.Fallocate(int(last.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 1), unix.EPERM)
		// Writes to a mapping could be refused only after the program had made them.
		if mapped, err := unix.Mmap(int(last.Fd()), 0, 1, unix.PROT_WRITE, unix.MAP_SHARED); err == nil {
			t.Error("the last file was mapped for writing")
			must(t, unix.Munmap(mapped))
		}
		must(t, last.Close())
		shell(t, m.Dir, `same "$(cat one two earlier last | xargs)" "1 2 1 2 first first second"; for n in {1..4}; do seq 20000 | cmp - parallel$n; done`)
		remountUnchanged(t, m)
	}
	shell(t, m.Dir, `
		exec 3>>last; echo third >&3; same "$(tail -1 last)" third
		echo >newer
		refused "not permitted" bash -c 'echo fourth >&3'
		mkdir dir; mv earlier dir/moved; chmod 600 dir/moved; touch -c -d 2001-01-01 dir/moved; ln dir/moved link; rm one
		same "$(stat -c '%a %Y' link)" "600 978307200"`)
	remountUnchanged(t, m)
}

func TestStampsAndTheSinceView(t *testing.T) {
	testkit.NeedTool(t, "getfattr")
	t.Parallel()
	m := mountNew(t, "append")
	const functions = `
		stamp() { getfattr --only-values -n user.seqfs.stamp "$1"; }
		since() { (cd ".seqfs/since/$1"; find . -mindepth 1 -printf '%P\n' | sort | xargs); }
	`
	shell(t, m.Dir, functions+`
		mkdir -p old both/deep
		for file in old/a both/b both/deep/c d; do echo $file >$file; done
		before=$(stamp old/a); touch -c -d 2001-01-01 old/a; same "$(stamp old/a)" "$before"
		refused "not permitted" setfattr -n user.seqfs.stamp -v 1 d
		before=$(stamp d); same "$(since "$before")" ""
		echo grown >>d; [[ $(stamp d) > $before ]]; sync d`)
	const check = functions + `
		[[ $(stamp old/a) < $(stamp both/b) && $(stamp both/b) < $(stamp both/deep/c) ]]
		same "$(getfattr -d -m - d)" ""
		filesys ls -l "$1" d | grep -F "$(stamp d)"
		after=$(stamp both/b)
		same "$(since "$after")" "both both/deep both/deep/c d"
		same "$(since "$(stamp d)")" ""
		for all in 1h 2001-01-01 "2001-01-01 10:00:00" @1; do same "$(since "$all")" "both both/b both/deep both/deep/c d old old/a"; done
		same "$(tar -C ".seqfs/since/$after" -c . | tar -xO | sort | xargs)" "both/deep/c d grown"
		refused "No such file" cat ".seqfs/since/$after/both/b"
		refused "No such file" ls .seqfs/since/2026-02-30
		refused "" rm ".seqfs/since/$after/d"`
	shell(t, m.Dir, check, m.Store)
	testkit.Run(t, "filesys", "compact", m.Store)
	m.Remount()
	shell(t, m.Dir, check, m.Store)

	view := m.Path(".seqfs/since/1h/later")
	_, err := os.Stat(view)
	expectErrno(t, "a file yet to come", err, unix.ENOENT)
	write(t, m.Path("later"), "text")
	expect(t, "a new file in a view", read(t, view), "text")
}
