package cli_test

import (
	"archive/tar"
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// shell runs a script in dir with our commands on the PATH.
func shell(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	return testkit.Shell(t, dir, "PATH=$1; shift\n"+script, append([]string{testkit.Path(t, "filesys")}, args...)...)
}

const makeAwkwardTree = `
mkdir -p src/{empty,sticky,group/sub,locked} && cd src
seq 400000 >large && : >zero && echo one >'-dash' && echo two >$'new\nline\xff\xfe' && echo three >"$(printf 'n%.0s' {1..255})"
deep=$(printf 'directory/%.0s' {1..40}) && mkdir -p "$deep" && echo deep >"$deep/file"
echo linked >group/first && ln group/first second && ln group/first locked/third
ln -s /nowhere dangling && ln -s "$deep" long-link && ln -P dangling dangling-too
mkfifo fifo && mknod char c 1 3 && mknod block b 259 70000
printf ab >sparse && truncate -s 9M sparse && printf cd >>sparse && truncate -s 20M sparse && truncate -s 1G only-hole
chown 1234:5678 large group && chown -h 4000000000:7 dangling && chmod 6755 large && chmod 1777 sticky && chmod 2770 group
setfattr -n user.note -v text large && setfattr -n user.binary -v 0x00ff0a group && setfattr -n 'user.a=b%' zero
setfattr -h -n trusted.mark -v 1 dangling
find . -depth -exec touch -h -d '2001-02-03 04:05:06.123456789' {} + && touch -d '1960-01-01 00:00:00.5' zero
chmod 500 locked
`

const describeTree = `
cd "$1"
find . -mindepth 1 -printf '%p %y %m %U:%G %T@ %l' \( -type d -o -printf ' %n %s' \) -printf '\n' | sort
find . -type f -size -100M -print0 | sort -z | xargs -0 cksum
find . -type f -size +5M -printf '%p %k\n' | sort | awk '{ print $1, ($2 < 1200 ? "sparse" : "dense") }'
stat -c '%t:%T' char block
find . -mindepth 1 -print0 | sort -z | xargs -0 getfattr -h -d -m '^(user|trusted)' -e hex
`

func TestRoundTripKeepsEverything(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.NeedTool(t, "tar", "setfattr", "gzip")
	dir := t.TempDir()
	shell(t, dir, makeAwkwardTree)
	want := shell(t, dir, describeTree, "src")
	const gnuTar = "tar --format=posix --sparse --xattrs --xattrs-include=* --numeric-owner"
	for name, script := range map[string]string{
		"directory":  `filesys create s; filesys import s ../src; filesys export s out`,
		"twice":      `filesys create s; filesys import s ../src ../src; filesys export s out; filesys export s out`,
		"append":     `filesys create --type append s; filesys import s ../src; filesys export s out`,
		"compressed": `filesys create --compress zstd s; filesys import s ../src; filesys compact s; filesys export s out`,
		"from tar":   `filesys create s; ` + gnuTar + ` -C ../src -cz . | filesys import s -; filesys export s out`,
		"to tar":     `filesys create s; filesys import s ../src; mkdir out; filesys export s - | ` + gnuTar + ` -C out -xp`,
		"own tar": `filesys create a; filesys create s; filesys import a ../src; filesys export a - >a.tar
			filesys import --into x/y s a.tar; filesys export --from x/y s out`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			shell(t, dir, `mkdir "$1"; cd "$1"; `+script+`; filesys check --accurate s`, name)
			if got := shell(t, dir, describeTree, name+"/out"); got != want {
				t.Errorf("got:\n%s\nwant:\n%s", got, want)
			}
		})
	}
}

func TestHugeHoleCostsNothing(t *testing.T) {
	for _, kind := range []string{"hashed", "append"} {
		got := shell(t, t.TempDir(), `
			mkdir src; truncate -s 4T src/image; echo end >>src/image
			ulimit -t 20
			filesys create --type "$1" s; filesys import s src >/dev/null; filesys export s out >/dev/null
			tail -c 4 out/image; filesys export s - | tar -tv | awk '{ print $3 }'; find s out -type f -size +100k -printf '%S\n' | awk '$1 > 0.01'`, kind)
		if want := "end\n4398046511108\n"; got != want {
			t.Errorf("%s: got %q, want %q", kind, got, want)
		}
	}
}

func TestFilesAreStoredInWalkOrder(t *testing.T) {
	got := shell(t, t.TempDir(), `
		mkdir -p src/b; for name in c b/z a b/y; do echo "mark-$name" >src/$name; done
		filesys create s; filesys import s src >/dev/null
		filesys ls -RU s; grep -ao 'mark-[a-z/]*' s/fs.data`)
	if want := "a\nb\nb/y\nb/z\nc\nmark-a\nmark-b/y\nmark-b/z\nmark-c\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func tarOf(t *testing.T, headers ...tar.Header) []byte {
	var archive bytes.Buffer
	writer := tar.NewWriter(&archive)
	for _, header := range headers {
		header.Mode = 0o755
		if err := writer.WriteHeader(&header); err != nil {
			t.Fatal(err)
		}
		if _, err := writer.Write(bytes.Repeat([]byte("x"), int(header.Size))); err != nil {
			t.Fatal(err)
		}
	}
	if err := writer.Close(); err != nil {
		t.Fatal(err)
	}
	return archive.Bytes()
}

func importTar(t *testing.T, store string, archive []byte, flags ...string) testkit.Result {
	command := testkit.Command(t, "filesys", append([]string{"import", store, "-"}, flags...)...)
	command.Stdin = bytes.NewReader(archive)
	return testkit.Finish(t, command)
}

func newStore(t *testing.T) (dir, store string) {
	dir = t.TempDir()
	store = filepath.Join(dir, "s")
	testkit.Run(t, "filesys", "create", store)
	return dir, store
}

func TestNoNameLeadsOutside(t *testing.T) {
	dir, store := newStore(t)
	shell(t, dir, `mkdir outside out; echo kept >outside/file; filesys put s secret outside/file
		ln -s ../outside out/planted; ln -s ../outside/file out/sound; ln outside/file out/absolute`)
	result := importTar(t, store, tarOf(t,
		tar.Header{Name: "../escape", Size: 1},
		tar.Header{Name: "a/../../escape", Size: 1},
		tar.Header{Name: "/absolute", Size: 1},
		tar.Header{Name: "link", Typeflag: tar.TypeSymlink, Linkname: dir + "/outside"},
		tar.Header{Name: "link/file", Size: 1},
		tar.Header{Name: "up", Typeflag: tar.TypeSymlink, Linkname: ".."},
		tar.Header{Name: "hard", Typeflag: tar.TypeLink, Linkname: "../secret"},
		tar.Header{Name: "hard", Typeflag: tar.TypeLink, Linkname: "up/secret"},
		tar.Header{Name: "planted/file", Size: 1},
		tar.Header{Name: "sound", Size: 1},
	), "--into", "in", "--json")
	if result.Code != 3 || !strings.Contains(result.Stdout, `"rejected":5`) {
		t.Errorf("import: %+v", result)
	}
	got := shell(t, dir, `filesys ls -R s; filesys export --from in s out >/dev/null; ls outside; cat outside/file out/{planted/file,sound,absolute}`)
	if want := "in\nin/absolute\nin/link\nin/planted\nin/planted/file\nin/sound\nin/up\nsecret\nfile\nkept\nxxx"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestCutTarKeepsOnlyWholeFiles(t *testing.T) {
	whole := tarOf(t, tar.Header{Name: "first", Size: 512}, tar.Header{Name: "second", Size: 3 << 20})
	for _, length := range []int{1024, 1100, 2000, 2 << 20} {
		_, store := newStore(t)
		if result := importTar(t, store, whole[:length]); result.Code != 1 || !strings.Contains(result.Stderr, "cut short") {
			t.Errorf("cut at %d: %+v", length, result)
		}
		if got := testkit.Run(t, "filesys", "ls", store); got != "first\n" {
			t.Errorf("cut at %d: the store holds %q", length, got)
		}
	}
}

func TestCompressedTars(t *testing.T) {
	testkit.NeedTool(t, "gzip", "zstd", "bzip2")
	got := shell(t, t.TempDir(), `
		mkdir src; echo text >src/file; filesys create s
		for tool in gzip zstd bzip2; do
			tar -C src -c . | $tool >packed; filesys import --into $tool s packed >/dev/null; filesys cat s $tool/file
		done
		tar -C src -c . | gzip | head -c -8 >packed; printf 12345678 >>packed
		filesys import s packed 2>&1 | grep -o 'invalid checksum' || true`)
	if want := "text\ntext\ntext\ninvalid checksum\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestInterruptedPutLeavesTheOldFile(t *testing.T) {
	dir, store := newStore(t)
	shell(t, dir, `echo old | filesys put s file`)
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer writer.Close()
	put := testkit.Command(t, "filesys", "put", store, "file")
	put.Stdin = reader
	if err := put.Start(); err != nil {
		t.Fatal(err)
	}
	reader.Close()
	if _, err := writer.Write(bytes.Repeat([]byte("new"), 2<<20)); err != nil {
		t.Fatal(err)
	}
	if err := put.Process.Signal(syscall.SIGINT); err != nil {
		t.Fatal(err)
	}
	if err := put.Wait(); put.ProcessState.ExitCode() != 1 {
		t.Errorf("put ended with %v, want exit code 1", err)
	}
	if got := shell(t, dir, `filesys check --accurate s >/dev/null; filesys cat s file`); got != "old\n" {
		t.Errorf("the file holds %.20q", got)
	}
}

func TestPlainUser(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.NeedTool(t, "setpriv")
	got := shell(t, t.TempDir(), `
		chmod 755 ..; mkdir -p src/sealed; echo a >src/sealed/file; echo b >src/private; echo c >src/tool; chown 65534 .
		chmod 600 src/private; chmod 4755 src/tool; chmod 555 src/sealed
		setpriv --reuid 65534 --regid 65534 --clear-groups bash -c '
			filesys create s; filesys import s src 2>&1; echo $?
			filesys export s out && filesys export s out >/dev/null'
		stat -c '%n %a %u' out/*`)
	for _, want := range []string{"private: permission denied", "imported 2 files", "\n3\n", "out/sealed 555 65534\nout/tool 755 65534\n"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

func TestOnATerminal(t *testing.T) {
	testkit.NeedTool(t, "script")
	dir, _ := newStore(t)
	got := shell(t, dir, `
		script -qec 'stty cols 100 rows 20; { echo start; sleep 1.5; } | filesys put s "$(printf "a\033[2Jb")"; filesys ls s; filesys export s -' /dev/null || true`)
	for _, want := range []string{"put ", "B/s", `a\x1b[2Jb`, "send it to a file or a pipe"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in %q", want, got)
		}
	}
	if got := shell(t, dir, `filesys ls s`); got != "a\x1b[2Jb\n" {
		t.Errorf("a pipe gets %q", got)
	}
}
