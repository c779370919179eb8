package remote

import (
	"bytes"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

const (
	logName   = "log"
	logHeader = 4096
)

// model is a store in memory. Its log starts with its id and lineage, and only grows past its header.
type model struct {
	files  map[string][]byte
	random *rand.ChaCha8
}

func newModel(seed byte, logSize int) *model {
	m := &model{files: map[string][]byte{}, random: rand.NewChaCha8([32]byte{seed})}
	m.files[logName] = m.bytes(logHeader + logSize)
	m.files["index"] = m.bytes(300)
	return m
}

func (m *model) bytes(n int) []byte {
	made := make([]byte, n)
	_, _ = m.random.Read(made)
	return made
}

func (m *model) grow(n int) {
	m.files[logName] = append(m.files[logName], m.bytes(n)...)
	copy(m.files[logName][100:], m.bytes(8))
	m.files["index"] = m.bytes(300)
}

func (m *model) compact(logSize int) {
	m.files[logName] = append(slices.Clone(m.files[logName][:8]), m.bytes(logHeader-8+logSize)...)
}

func (m *model) clone() *model {
	twin := &model{files: map[string][]byte{}, random: rand.NewChaCha8([32]byte(m.bytes(32)))}
	for name, contents := range m.files {
		twin.files[name] = slices.Clone(contents)
	}
	return twin
}

type memoryPart struct{ *bytes.Reader }

func (memoryPart) Close() error { return nil }

func (m *model) take() (Local, error) {
	log := m.files[logName]
	if len(log) < logHeader {
		return Local{}, fault.ErrForeign
	}
	local := Local{Snapshot: &disk.Snapshot{StoreID: object{hash: digest(append(slices.Clone(log[:8]), log[:8]...))}.key()}, Type: "model", Log: logName}
	for _, name := range slices.Sorted(maps.Keys(m.files)) {
		contents := m.files[name]
		part := disk.Part{Name: name, Mode: 0o600, Size: int64(len(contents)), Open: func() (disk.ReaderAtCloser, error) {
			return memoryPart{bytes.NewReader(contents)}, nil
		}}
		if name == logName {
			part.Lineage, part.Volatile = string(log[8:16]), logHeader
		} else if path.Ext(name) == ".run" {
			part.Lineage = name
		}
		local.Parts = append(local.Parts, part)
	}
	return local, nil
}

// readTree reads all files under a path of package disk.
func readTree(root string) (map[string][]byte, error) {
	files := map[string][]byte{}
	var walk func(string) error
	walk = func(dir string) error {
		entries, err := disk.ReadDir(path.Join(root, dir))
		for _, entry := range entries {
			if name := path.Join(dir, entry.Name); err != nil || entry.Name == PullDir {
				continue
			} else if entry.Type.IsDir() {
				err = walk(name)
			} else {
				files[name], err = disk.ReadFile(path.Join(root, name), 1<<30)
			}
		}
		return err
	}
	return files, walk(".")
}

func targetAt(dir string) Target {
	return Target{Path: dir, Take: func() (Local, error) {
		files, err := readTree(dir)
		if err != nil {
			return Local{}, err
		}
		return (&model{files: files}).take()
	}}
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func tryPush(t testing.TB, m *model, location string, options PushOptions) (PushReport, error) {
	t.Helper()
	pusher := must(NewPusher(location, options))(t)
	defer pusher.Close()
	return pusher.Push(t.Context(), m.take)
}

func push(t testing.TB, m *model, location string) PushReport {
	t.Helper()
	return must(tryPush(t, m, location, PushOptions{Grace: time.Hour, Options: Options{Warn: func(err error) { t.Error(err) }}}))(t)
}

func attach(t testing.TB, location string, options Options) (root string, detach func()) {
	t.Helper()
	if options.CacheDir == "" {
		options.CacheSize = -1
	}
	root, detach, err := Attach(t.Context(), location, options)
	check(t, err)
	t.Cleanup(detach)
	return root, detach
}

func wantTree(t testing.TB, root string, want *model) {
	t.Helper()
	got := must(readTree(root))(t)
	if !maps.EqualFunc(got, want.files, bytes.Equal) {
		t.Fatalf("%s has %d files that are not the %d of the store", root, len(got), len(want.files))
	}
}

func wantPushed(t testing.TB, location string, want *model) {
	t.Helper()
	root, detach := attach(t, location, Options{})
	defer detach()
	wantTree(t, root, want)
}

// stored returns the size of each file under a directory.
func stored(t testing.TB, dir string) (sizes map[string]int64, total int64) {
	t.Helper()
	sizes = map[string]int64{}
	check(t, filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			sizes[name] = must(entry.Info())(t).Size()
			total += sizes[name]
		}
		return err
	}))
	return sizes, total
}

func largestObject(t testing.TB, dir string) string {
	sizes, _ := stored(t, dir)
	return slices.MaxFunc(slices.Sorted(maps.Keys(sizes)), func(a, b string) int { return int(sizes[a] - sizes[b]) })
}

func flipByte(t testing.TB, name string, offset int64) {
	t.Helper()
	contents := must(os.ReadFile(name))(t)
	contents[offset] ^= 1
	check(t, os.WriteFile(name, contents, 0o600))
}

// fastDir is for tests of many pushes, whose syncs are not what they test.
func fastDir(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "remote-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}
