package segments_test

import (
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/internal/testkit/s3test"
)

// mountRemote mounts an object or a prefix of this test's server.
func mountRemote(t *testing.T, url string) *testkit.Mounted {
	return testkit.Mount(t, url, "--poll", "100ms", "--cache-dir", t.TempDir())
}

func TestPushedFolderOfBundles(t *testing.T) {
	server, dir := s3test.Start(t), t.TempDir()
	server.Use(t)
	url, _ := server.Place("folder")
	shell(t, dir, `mkdir one two; head -c 3000000 /dev/urandom > one/large; printf 1 > one/a; printf 2 > one/b; printf new > two/a
		fct bundle export one folder; filesys push folder "$1"; filesys pull "$1" copy`, url)
	m := mountRemote(t, url)
	shell(t, dir, `diff -r one "$1"`, m.Dir)

	sent := server.Sent.Load()
	shell(t, dir, `fct bundle delete folder/*.bundle b; fct bundle export --compress zstd two folder; filesys push folder "$1"`, url)
	if sent = server.Sent.Load() - sent; sent > 1<<20 {
		t.Errorf("a tombstone and a small bundle took %d bytes to push", sent)
	}
	shows(t, m.Path("a"), "new")
	lacks(t, m.Path("b"))
	shell(t, dir, `filesys pull "$1" copy; diff -r folder copy
		old=(folder/*.bundle); fct bundle merge --output folder "${old[@]}"; rm "${old[@]}"
		printf merged > two/a; fct bundle export two folder
		filesys push folder "$1"; filesys pull "$1" copy; diff -r folder copy`, url)
	shows(t, m.Path("a"), "merged")
	prints(t, dir, `cmp one/large "$1/large"; ls "$1"`, "a\nlarge\n", m.Dir)
}

func TestOneBundlePushedOrUploaded(t *testing.T) {
	server, dir := s3test.Start(t), t.TempDir()
	server.Use(t)
	pushed, _ := server.Place("pushed")
	plain, object := server.Place("plain.bundle")
	shell(t, dir, `mkdir s; seq 200000 > s/numbers; : > s/gone; mv "$(fct bundle export --compress zstd s .)" one.bundle
		filesys push one.bundle "$1"; fct bundle delete one.bundle gone; rm s/gone; filesys push one.bundle "$1"
		filesys pull "$1" copy.bundle; cmp one.bundle copy.bundle; cp one.bundle "$2"`, pushed, object)
	shell(t, dir, `diff -r s "$1"; diff -r s "$2"`, mountRemote(t, pushed).Dir, mountRemote(t, plain).Dir)
}

func TestPushedSortedSegment(t *testing.T) {
	server, dir := s3test.Start(t), t.TempDir()
	server.Use(t)
	url, _ := server.Place("segment")
	writer := testkit.Mount(t, dir+"/segment", "--create=sorted")
	shell(t, dir, `head -c 3000000 /dev/urandom > large; cp large "$2"; printf 1 > "$2/a"; printf 2 > "$2/b"
		filesys push segment "$1"; filesys pull "$1" copy`, url, writer.Dir)
	m := mountRemote(t, url)
	shows(t, m.Path("b"), "2")

	sent := server.Sent.Load()
	shell(t, dir, `printf new > "$2/a"; rm "$2/b"; filesys push segment "$1"`, url, writer.Dir)
	if sent = server.Sent.Load() - sent; sent > 1<<20 {
		t.Errorf("two small changes took %d bytes to push", sent)
	}
	shows(t, m.Path("a"), "new")
	lacks(t, m.Path("b"))
	prints(t, dir, `filesys pull "$1" copy > /dev/null; fct sorted list copy`, "a\nlarge\n", url)

	shell(t, dir, `filesys compact segment; printf compacted > "$2/a"; filesys push segment "$1"; filesys pull "$1" copy`, url, writer.Dir)
	shows(t, m.Path("a"), "compacted")
	prints(t, dir, `cmp large "$1/large"; filesys check --accurate copy | cut -d: -f1; fct sorted put copy c 3; fct sorted get copy a; ls copy | wc -l`,
		"ok\ncompacted5\n", m.Dir)
}
