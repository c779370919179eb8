package testkit

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// BinVariable names a directory of ready binaries to test instead of building them.
const BinVariable = "SEQFS_TEST_BIN"

var (
	buildMutex sync.Mutex
	built      = map[string]error{}
)

// Binary returns the path of "seqfs", "filesys" or "fct", built from this
// checkout. All test processes share one build, and any user may run it.
func Binary(t testing.TB, name string) string {
	t.Helper()
	if dir := os.Getenv(BinVariable); dir != "" {
		return filepath.Join(dir, name)
	}
	root := Root(t)
	checkout := sha256.Sum256([]byte(root))
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("seqfs-test-%d-%x", os.Geteuid(), checkout[:6]))

	buildMutex.Lock()
	defer buildMutex.Unlock()
	err, done := built[name]
	if !done {
		err = build(root, dir, name)
		built[name] = err
	}
	if err != nil {
		t.Fatalf("building %s: %v", name, err)
	}
	return filepath.Join(dir, name)
}

// Path returns a value for PATH on which the named binaries come first.
func Path(t testing.TB, names ...string) string {
	t.Helper()
	path := os.Getenv("PATH")
	for i, name := range names {
		if binary := Binary(t, name); i == 0 {
			path = filepath.Dir(binary) + string(os.PathListSeparator) + path
		}
	}
	return path
}

func build(root, dir, name string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	lock, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer lock.Close()
	var owner syscall.Stat_t
	if err := syscall.Fstat(int(lock.Fd()), &owner); err != nil || int(owner.Uid) != os.Geteuid() {
		return fmt.Errorf("%s belongs to another user", dir)
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	// The go command leaves an up-to-date binary alone.
	command := exec.Command("go", "build", "-buildvcs=false", "-o", filepath.Join(dir, name), "./cmd/"+name)
	command.Dir = root
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, output)
	}
	return dependOnSources(root)
}

// dependOnSources looks at every source file, because "go test" keeps a cached
// result until a file that the test itself looked at changes.
func dependOnSources(root string) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && strings.HasPrefix(entry.Name(), "."):
			return filepath.SkipDir
		case strings.HasSuffix(path, ".go"):
			_, err = os.Stat(path)
		}
		return err
	})
}
