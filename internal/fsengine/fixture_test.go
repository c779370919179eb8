package fsengine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testClock moves only when a test says so.
type testClock struct{ nanos atomic.Int64 }

func newClock() *testClock {
	c := &testClock{}
	c.nanos.Store(time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano())
	return c
}

func (c *testClock) now() time.Time          { return time.Unix(0, c.nanos.Load()) }
func (c *testClock) advance(d time.Duration) { c.nanos.Add(int64(d)) }

// variants are the kinds of store that every property must hold for.
var variants = map[string]Options{
	"hashed": {},
	"append": {AppendOnly: true, Access: fslog.Repeated},
	"zstd":   {Compress: true},
}

func memoryDisk(t testing.TB, options crashdisk.Options) *crashdisk.Disk {
	d := crashdisk.New(options)
	t.Cleanup(d.Close)
	return d
}

func create(t testing.TB, dir string, options Options) *Engine {
	t.Helper()
	must(t, Create(dir, options))
	return reopen(t, dir, options)
}

func reopen(t testing.TB, dir string, options Options) *Engine {
	t.Helper()
	e, err := Open(dir, options)
	must(t, err)
	t.Cleanup(func() { _ = e.Close() })
	return e
}

func put(t testing.TB, e *Engine, path string, contents []byte) (attr tree.Attr) {
	t.Helper()
	must(t, e.PutBytes(tree.Root, path, &tree.NewFile{Mode: 0o644}, contents, &attr))
	return attr
}

func mkdir(t testing.TB, e *Engine, dir tree.ID, name string) tree.ID {
	t.Helper()
	attr, err := e.Create(dir, name, tree.NewFile{Mode: fs.ModeDir | 0o755})
	must(t, err)
	return attr.ID
}

func noise(seed uint64, length int) []byte {
	contents := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(contents)
	return contents
}

func checkClean(t testing.TB, dir string) {
	t.Helper()
	must(t, clean(dir))
}

func clean(dir string) error {
	outcome, err := Check(background, dir, maint.Options{Accurate: true})
	if err == nil && slices.ContainsFunc(outcome.Findings, func(f maint.Finding) bool { return f.Damage || f.States[0] != stateTorn }) {
		err = fmt.Errorf("check found %+v", outcome.Findings)
	}
	return err
}

// picture is everything that can be seen of a tree, by path.
type picture map[string]string

func describe(e *Engine, attr tree.Attr) (string, error) {
	text := fmt.Sprintf("%d %v links=%d %d:%d size=%d/%d times=%d,%d,%d stamp=%v", attr.ID, attr.Mode, attr.Links, attr.UID, attr.GID,
		attr.Size, attr.Allocated, attr.Atime.UnixNano(), attr.Mtime.UnixNano(), attr.Ctime.UnixNano(), attr.Stamp.UnixNano())
	if !attr.Mode.IsDir() {
		contents, err := e.AppendContentsOf(nil, attr.ID)
		if err != nil {
			return "", err
		}
		text += fmt.Sprintf(" sum=%x", xxhash.Sum64(contents))
	}
	names, err := e.XattrNames(attr.ID)
	for _, name := range names {
		value, valueErr := e.Xattr(attr.ID, name)
		text, err = text+fmt.Sprintf(" %s=%x", name, xxhash.Sum64(value)), errors.Join(err, valueErr)
	}
	return text, err
}

func photograph(e *Engine) (picture, error) {
	root, err := e.Stat(tree.Root)
	if err != nil {
		return nil, err
	}
	seen := picture{}
	if seen["."], err = describe(e, root); err != nil {
		return nil, err
	}
	return seen, tree.Walk(e, tree.Root, func(path string, entry tree.Entry) (err error) {
		if entry.Err != nil {
			return entry.Err
		}
		if byName, err := e.LookupPath(tree.Root, path); err != nil || byName.ID != entry.Attr.ID {
			return fmt.Errorf("%s is listed, but looking it up gives %d, %w", path, byName.ID, err)
		}
		seen[path], err = describe(e, entry.Attr)
		return err
	})
}

func pictureOf(t testing.TB, e *Engine) picture {
	t.Helper()
	seen, err := photograph(e)
	must(t, err)
	return seen
}

func (p picture) diff(want picture) error {
	for _, path := range slices.Concat(slices.Sorted(maps.Keys(p)), slices.Sorted(maps.Keys(want))) {
		if p[path] != want[path] {
			return fmt.Errorf("%s is\n\t%q, want\n\t%q", path, p[path], want[path])
		}
	}
	return nil
}

// mutator makes seeded random changes of every kind, each one operation.
type mutator struct {
	random *rand.Rand
	clock  *testClock
	dirs   []tree.ID
	file   tree.ID // the last one made, which bursts of changes go to
	// largest bounds the length of a write.
	largest int
}

func newMutator(seed uint64, clock *testClock, largest int) *mutator {
	return &mutator{random: rand.New(rand.NewPCG(seed, 1)), clock: clock, dirs: []tree.ID{tree.Root}, largest: largest}
}

func (m *mutator) place() (tree.ID, string) {
	return m.dirs[m.random.IntN(len(m.dirs))], string(rune('a' + m.random.IntN(5)))
}

func (m *mutator) contents() []byte {
	length := m.random.IntN(1 + m.largest>>(m.random.IntN(4)*3))
	if m.random.IntN(2) == 0 {
		return bytes.Repeat([]byte{byte(m.random.IntN(3))}, length)
	}
	return noise(m.random.Uint64(), length)
}

// step returns only errors that are not a refusal of the random operation.
func (m *mutator) step(e *Engine) error {
	m.clock.advance([]time.Duration{time.Microsecond, time.Second}[m.random.IntN(2)])
	err := m.operate(e)
	if errno, refused := err.(syscall.Errno); refused && errno != syscall.ENOSPC && errno != syscall.EIO { //nolint:errorlint // refusals are bare
		return nil
	}
	return err
}

func (m *mutator) operate(e *Engine) error {
	dir, name := m.place()
	toDir, toName := m.place()
	contents, offset := m.contents(), int64(m.random.IntN(m.largest))
	file, err := e.Lookup(dir, name)
	if err != nil || m.random.IntN(2) == 0 {
		if file, err = e.Stat(m.file); err != nil || file.Links == 0 {
			file, _ = e.Stat(tree.Root)
		}
	}
	if dirAttr, err := e.Stat(dir); err != nil || dirAttr.Links == 0 {
		dir = tree.Root
	}
	switch m.random.IntN(15) {
	case 0, 1:
		file, err = e.Put(dir, name, tree.NewFile{Mode: 0o644, UID: 7}, bytes.NewReader(contents))
		m.file = file.ID
	case 2:
		file, err = e.Create(dir, name, tree.NewFile{Mode: 0o600})
		m.file = file.ID
	case 3:
		if file, err = e.Create(dir, name, tree.NewFile{Mode: fs.ModeDir | 0o750}); err == nil {
			m.dirs = append(m.dirs, file.ID)
		}
	case 4:
		_, err = e.Create(dir, name, tree.NewFile{Mode: fs.ModeSymlink | 0o777, Target: toName})
	case 5, 6:
		_, err = e.WriteAt(file.ID, contents, file.Size)
	case 7:
		_, err = e.WriteAt(file.ID, contents, offset)
	case 8:
		_, err = e.SetAttr(file.ID, tree.AttrChange{Size: new(offset * int64(m.random.IntN(3)))})
	case 9:
		_, err = e.SetAttr(file.ID, tree.AttrChange{Mode: new(fs.FileMode(offset) & 0o777), Mtime: new(time.Unix(offset, 5))})
	case 10:
		err = e.Rename(dir, name, toDir, toName, tree.RenameMode(m.random.IntN(3)))
	case 11:
		err = e.Remove(dir, name)
	case 12:
		_, err = e.Link(file.ID, toDir, toName)
	case 13:
		if err = e.SetXattr(file.ID, "user."+name, contents[:min(len(contents), 300)], tree.XattrCreate); errors.Is(err, syscall.EEXIST) {
			err = e.RemoveXattr(file.ID, "user."+name)
		}
	case 14:
		err = e.Allocate(file.ID, offset, int64(len(contents)), true, true)
	}
	return err
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	contents, err := disk.ReadFile(path, 1<<30)
	must(t, err)
	return contents
}

func overwrite(t testing.TB, path string, offset int64, contents []byte) {
	t.Helper()
	file, err := disk.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	_, err = file.WriteAt(contents, offset)
	must(t, errors.Join(err, file.Sync(), file.Close()))
}

func removeIndex(t testing.TB, dir string) {
	t.Helper()
	must(t, errors.Join(disk.RemoveAll(dir+"/fs.idx"), disk.RemoveAll(dir+"/fs.dir"), disk.RemoveAll(dir+"/fs.lock")))
}

var background = context.Background()
