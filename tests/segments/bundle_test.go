package segments_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/segment/bundle"
)

const describe = `describe() { (cd "$1"; find . -printf '%p %M %U %T@ %l\n' -type f -printf '%p %s\n' | sort); }` + "\n"

func TestMountedBundleIsTheDirectory(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `
		mkdir -p source/{empty,deep/er,wide}; cd source
		seq 600000 > numbers; head -c 700000 /dev/urandom > deep/er/noise; : > nothing
		printf '#!/bin/sh\necho ran\n' > run; chmod 751 run; ln -s deep/er/noise link; ln -s /nowhere dangling
		seq 900 | (cd wide; split -l 1 -a 3); touch -d @1.5 nothing empty`)
	for _, compress := range []string{"none", "zstd"} {
		path := strings.TrimSpace(testkit.Run(t, "fct", "bundle", "export", "--compress", compress, dir+"/source", dir+"/"+compress))
		m := testkit.Mount(t, path)
		prints(t, dir, describe+`
			tail -c 7 "$1/numbers"; diff <(describe source) <(describe "$1"); diff -r --no-dereference source "$1"; "$1/run"
			touch "$1/new" 2>&1 | grep -o Read-only || true`, "600000\nran\nRead-only\n", m.Dir)
	}
}

func TestMountedFolderFollowsItsBundles(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	shell(t, dir, `
		mkdir -p one/d two/d other; printf old > one/d/a; printf kept > one/d/b; printf x > other/x
		printf newer > two/d/a; printf added > two/d/c; head -c 100000 /dev/zero > two/padding
		fct bundle export --index-name books one folder; mv folder/*.bundle folder/one.bundle
		fct bundle export other folder
		mv "$(fct bundle export --index-name books two elsewhere)" two.bundle`)
	m, books := testkit.Mount(t, dir+"/folder"), testkit.Mount(t, dir+"/folder", "-o", "index=books")
	prints(t, dir, `ls "$1" | xargs; ls "$2"; ls "$1/d" | xargs`, "d x\nd\na b\n", m.Dir, books.Dir)
	lacks(t, books.Path("x"))
	lacks(t, m.Path("d/c"))

	shell(t, dir, "head -c 50000 two.bundle > folder/two.bundle; echo junk > folder/junk.bundle")
	testkit.Eventually(t, "both files to be named", func() bool {
		return strings.Contains(m.Log(), "two.bundle") && strings.Contains(m.Log(), "junk.bundle")
	})
	shows(t, m.Path("d/a"), "old")
	shell(t, dir, "tail -c +50001 two.bundle >> folder/two.bundle")
	for _, mount := range []*testkit.Mounted{m, books} {
		shows(t, mount.Path("d/a"), "newer")
		shows(t, mount.Path("d/c"), "added")
	}

	shows(t, m.Path("d/b"), "kept")
	shell(t, dir, "fct bundle delete folder/two.bundle d/b")
	lacks(t, m.Path("d/b"))
	prints(t, m.Dir, "ls d", "a\nc\n")

	held, err := os.Open(m.Path("padding"))
	if err != nil {
		t.Fatal(err)
	}
	defer held.Close()
	shell(t, dir, "rm folder/two.bundle")
	shows(t, m.Path("d/a"), "old")
	shows(t, m.Path("d/b"), "kept")
	lacks(t, m.Path("padding"))
	if n, err := held.ReadAt(make([]byte, 100_000), 0); err != nil {
		t.Errorf("a file that was open gives %d bytes: %v", n, err)
	}
}

func TestEmptyFolderMountsWithAnIndexName(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	shell(t, dir, "mkdir folder source; printf 1 > source/a")
	m := testkit.Mount(t, dir+"/folder", "-o", "index=default")
	lacks(t, m.Path("a"))
	shell(t, dir, "fct bundle export source folder")
	shows(t, m.Path("a"), "1")
}

func TestDamagedFileIsEIOAndItsNeighbourIsNot(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `mkdir s; echo sound > s/a; echo flipped > s/b; echo sound > s/c
		sed -i s/flipped/flopped/ "$(fct bundle export s folder)"`)
	prints(t, testkit.Mount(t, dir+"/folder").Dir, "cat a b c 2>&1 || true", "sound\ncat: b: Input/output error\nsound\n")
}

func TestThousandBundlesWithFewDescriptors(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	shell(t, dir, "mkdir -p folder source/d; seq -w 1000 | (cd source/d; split -l 1 -d -a 3)")
	memory := crashdisk.New(crashdisk.Options{}) // spares two thousand syncs
	defer memory.Close()
	paths, err := (&bundle.Exporter{Source: dir + "/source", Output: memory.Root(), MaxSize: 1}).Commit(t.Context())
	for _, path := range paths {
		raw, readErr := disk.ReadFile(path, 1<<20)
		err = errors.Join(err, readErr, os.WriteFile(filepath.Join(dir, "folder", filepath.Base(path)), raw, 0o600))
	}
	if err != nil || len(paths) != 1000 {
		t.Fatalf("exported %d bundles: %v", len(paths), err)
	}
	m := testkit.Prepare(t, dir+"/folder")
	t.Cleanup(func() { testkit.Try(t, "seqfs", "unmount", "--force", m.Dir) })
	prints(t, dir, `
		ulimit -n 256
		seqfs mount --log log folder "$1"; diff -r source "$1"
		filesys check --accurate folder | cut -d: -f1
		filesys push folder pushed > /dev/null; filesys cat --cache-dir cache pushed d/x999
		fct bundle combine --output combined folder/*.bundle | xargs fct bundle list | wc -l
		old=(folder/*.bundle); fct bundle merge --output folder "${old[@]}" > /dev/null; rm "${old[@]}"
		diff -r source "$1"`, "ok\n1000\n1000\n", m.Dir)
}

func TestXapianFindsTheSameInAMountedBundle(t *testing.T) {
	t.Parallel()
	testkit.NeedTool(t, "omindex", "quest")
	dir := t.TempDir()
	shell(t, dir, `mkdir texts; find "$@" -name '*.go' -exec cat {} + | split -l 40 --additional-suffix .txt - texts/
		omindex --db index --url / texts`, testkit.Root(t)+"/segment", testkit.Root(t)+"/internal/bundlefile")
	const search = `for query in checksum 'tombstone AND row' '"file table"' 'sync NOT lock' 'bloom NEAR filter'; do
		quest --msize 40 --db "$1" "$query"; done`
	want := shell(t, dir, search, "index")
	if hits := strings.Count(want, "url="); hits < 50 {
		t.Fatalf("the original gives only %d hits:\n%s", hits, want)
	}
	for i, flag := range []string{"--compress=none", "--compress=zstd", "--max-size=100KB"} {
		folder := fmt.Sprint(dir, "/folder", i)
		testkit.Run(t, "fct", "bundle", "export", flag, dir+"/index", folder)
		prints(t, dir, search, want, testkit.Mount(t, folder).Dir)
	}
}
