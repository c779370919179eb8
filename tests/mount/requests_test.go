package mount_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// smallFiles makes a tree of numbered directories and files, and a store of it.
func smallFiles(t *testing.T, dirs, filesEach, size int) (source, store string) {
	source, store = scratch(t), filepath.Join(t.TempDir(), "store")
	for number := range dirs * filesEach {
		dir := filepath.Join(source, fmt.Sprint(number/filesEach))
		must(t, os.MkdirAll(dir, 0o755))
		must(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(number%filesEach)), noise(number, size), 0o644))
	}
	testkit.Run(t, "filesys", "create", store)
	testkit.Run(t, "filesys", "import", store, source)
	return source, store
}

// expectRequests runs a script, which may cost so many requests from the kernel for each file.
func expectRequests(t *testing.T, m *testkit.Mounted, files int, perFile float64, work string, args ...string) {
	t.Helper()
	before := m.Status().Requests
	shell(t, m.Dir, work, args...)
	counts, total := m.Status().Requests, int64(0)
	for operation := range counts {
		counts[operation] -= before[operation]
		total += counts[operation]
	}
	report := t.Logf
	if float64(total) > perFile*float64(files) {
		report = t.Errorf
	}
	report("%s: %.2f requests for each file, and %g are allowed: %v", work, float64(total)/float64(files), perFile, counts)
}

// The tests that count run alone, since another's pressure on the kernel's cache would add requests.
func TestRequestsPerFile(t *testing.T) {
	const dirs, filesEach = 20, 50
	const files = dirs * filesEach
	source, store := smallFiles(t, dirs, filesEach, 3000)
	for _, access := range []string{"rw", "ro"} {
		m := testkit.Mount(t, store, "-o", access)
		expectRequests(t, m, files, 0.15, `find . -printf '%s %T@\n' | wc`)
		m.Remount()
		expectRequests(t, m, files, 0.15, `tar -c . | wc -c`)
		expectRequests(t, m, files, 0.05, `tar -c . | wc -c`)
		expectSameLines(t, "what was prefetched", manifest(t, m.Dir), manifest(t, source))
		m.Remount()
		expectRequests(t, m, files, 2.2, `(cd "$1"; find . -type f) | shuf --random-source "$1/0/0" | xargs cat | wc -c`, source)
		m.Unmount()
	}
	expectRequests(t, mountNew(t, "hashed"), files, 10, `tar -C "$1" -c . | tar -x`, source)
}

func TestOneFileFromEachDirectoryBringsNoOthers(t *testing.T) {
	const dirs, size = 30, 3000
	_, store := smallFiles(t, dirs, 20, size)
	for _, work := range []string{`cat */7`, `ls -lR; cat */0`, `for dir in *; do set -- $dir/*; read -r <$1 || true; done`} {
		m := testkit.Mount(t, store)
		shell(t, m.Dir, work)
		status := m.Status()
		expect(t, "files prefetched for "+work, status.Prefetched, 0)
		expect(t, "bytes read for "+work, status.ReadBytes, dirs*size)
		m.Unmount()
	}
}

func TestPrefetchingIsBounded(t *testing.T) {
	for _, c := range []struct{ files, size int }{{2000, 100}, {60, 500_000}} {
		_, store := smallFiles(t, 1, c.files, c.size)
		m := testkit.Mount(t, store)
		shell(t, m.Path("0"), `set -- $(ls -U); cat "${@:1:3}" | wc -c`)
		if s := m.Status(); s.Prefetched == 0 || s.Prefetched > 256 || s.ReadBytes > 12<<20 {
			t.Errorf("three of %d files brought %d more, and %d bytes", c.files, s.Prefetched, s.ReadBytes)
		}
	}
}

// TestPrefetchingKeepsNewerBytes changes files just ahead of a reader that is being prefetched for.
func TestPrefetchingKeepsNewerBytes(t *testing.T) {
	t.Parallel()
	const files, size = 600, 9000
	source, store := smallFiles(t, 1, files, size)
	m := testkit.Mount(t, store)
	shell(t, m.Path("0"), `
		edit() {
			for name in $(ls -U "$2"); do
				case $((name % 3)) in
				0) echo changed 1<>"$1/$name" ;;
				1) echo short >"$1/$name" ;;
				2) echo longer >>"$1/$name" ;;
				esac
			done
		}
		cat $(ls -U) >/dev/null & edit . .; wait $!
		edit "$1" .; diff -r . "$1"`, filepath.Join(source, "0"))
	remountUnchanged(t, m)
}
