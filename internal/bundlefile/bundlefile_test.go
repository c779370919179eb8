package bundlefile

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/fault"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// build returns a bundle with a directory "d" of these names, each file holding its own many times.
func build(t testing.TB, compress bool, names ...string) []byte {
	d, id := crashdisk.New(crashdisk.Options{}), ID{7, 7}
	defer d.Close()
	b, err := NewBuilder(d.Root(), id, "index")
	check(t, err)
	b.Enter(Entry{Mode: fs.ModeDir, Origin: id})
	b.Enter(Entry{Name: "d", Mode: fs.ModeDir, Origin: id})
	for _, name := range names {
		entry := Entry{Name: name, Size: 30 * int64(len(name)), Origin: ID{1, 1}}
		check(t, errors.Join(b.Store(&entry, strings.NewReader(strings.Repeat(name, 30)), compress)))
		b.Add(entry)
	}
	check(t, errors.Join(b.Leave(), b.Leave()))
	published, err := b.Publish(Deletions{{1}: id})
	b.Close()
	if left, _ := disk.ReadDir(d.Root()); err != nil || len(left) != 1 {
		t.Fatalf("publishing leaves %v (%v)", left, err)
	}
	raw, err := disk.ReadFile(published, 1<<30)
	check(t, err)
	return raw
}

// walk returns the start of each file by its path.
func walk(t testing.TB, raw []byte) (map[string]string, error) {
	d := crashdisk.New(crashdisk.Options{})
	defer d.Close()
	check(t, disk.ReplaceFile(d.Path("b"), raw, 0o600))
	f, _, err := Open(d.Path("b"), new(Cache))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	found, buffer, visits := map[string]string{}, make([]byte, 200_000), 0
	var enter func(dir *Entry, at string) error
	enter = func(dir *Entry, at string) error {
		children, err := f.Children(dir, "")
		for err == nil {
			if err = children.Next(); err != nil || children.Entry == nil {
				break
			}
			child, n := children.Entry, 0
			if visits++; visits > len(raw) || path.Dir(path.Join(at, child.Name)) != at {
				t.Fatalf("step %d of the walk leads from %q to %q", visits, at, child.Name)
			}
			if child.Mode.IsDir() {
				err = enter(child, path.Join(at, child.Name))
			} else if n, err = f.ReadAt(child, buffer, 0); err == nil {
				found[path.Join(at, child.Name)] = string(buffer[:n])
			}
		}
		return err
	}
	return found, enter(f.Root, "/")
}

func TestNamesThatLeadOutsideAreRefused(t *testing.T) {
	for _, names := range [][]string{{".."}, {"."}, {""}, {"../up"}, {"/etc"}, {"a/b"}, {"nul\x00"}, {"twice", "twice"}, {"b", "a"}} {
		if found, err := walk(t, build(t, false, names...)); !errors.Is(err, fault.ErrDamaged) {
			t.Errorf("a bundle of %q gives %q, %v", names, found, err)
		}
	}
}

func TestLargeTablesSpillToDisk(t *testing.T) {
	var names []string
	for i := range 1000 {
		names = append(names, fmt.Sprintf("%04d", i))
	}
	inMemory := build(t, false, names...)
	defer func(limit int) { spoolLimit = limit }(spoolLimit)
	spoolLimit = 3000
	spilled := build(t, false, names...)
	if found, err := walk(t, spilled); err != nil || len(found) != 1000 || !bytes.Equal(spilled, inMemory) {
		t.Errorf("the bundle differs, and has %d files (%v)", len(found), err)
	}
}

func TestClockNeverGoesBack(t *testing.T) {
	var clock, other Clock
	var last ID
	for _, step := range []struct {
		wall int64
		seen ID
		want uint64
	}{{100, ID{}, 100}, {100, ID{}, 101}, {-5, ID{}, 102}, {50, ID{500, 9}, 501}, {200, ID{}, 502}, {900, ID{}, 900}} {
		id, err := clock.Next(time.Unix(0, step.wall), step.seen)
		twin, _ := other.Next(time.Unix(0, step.wall), step.seen)
		if err != nil || id.Clock != step.want || id.String() <= last.String() || id == twin {
			t.Errorf("%+v: after %v comes %v (%v), and on another machine %v", step, last, id, err, twin)
		}
		last = id
	}
	if id, err := clock.Next(time.Now(), ID{Clock: 1<<64 - 1}); err == nil {
		t.Errorf("the clock wrapped to %v", id)
	}
}

// reseal mends the checksums of a mutated bundle, so that the decoders behind them are reached.
func reseal(raw []byte) {
	if len(raw) < headerSize {
		return
	}
	order.PutUint64(raw[headerSumAt:], xxhash.Sum64(raw[:headerSumAt]))
	h, err := decodeHeader(raw, "", int64(len(raw)))
	if err != nil {
		return
	}
	inside := func(start, end int64) bool { return 0 <= start && start <= end && end <= int64(len(raw)) }
	for number := range h.blocks {
		row := raw[h.blockRowsAt+number*blockRowSize:]
		if b := decodeBlock(row); inside(headerSize+b.offset, headerSize+b.offset+b.stored) {
			order.PutUint64(row[16:], h.ID.blockSum(raw[headerSize+b.offset:][:b.stored], number, b.plain))
		}
	}
	for number := range h.pages() {
		starts := raw[h.pageStartsAt+number*8:]
		start, end := h.pagesAt()+int64(order.Uint64(starts)), h.pagesAt()+int64(order.Uint64(starts[8:]))
		if inside(start, end) && end-start >= 8 {
			order.PutUint64(raw[start:], h.ID.sum(raw[start+8:end], number))
		}
	}
}

func expectNoSurprise(t *testing.T, raw []byte) {
	reseal(raw)
	_, err := walk(t, raw)
	if err != nil && !errors.Is(err, fault.ErrDamaged) && !errors.Is(err, fault.ErrForeign) && !errors.Is(err, fault.ErrNewer) {
		t.Fatalf("an error of no known class: %v", err)
	}
}

func TestAnyByteUnderSoundChecksums(t *testing.T) {
	for _, compress := range []bool{false, true} {
		sound := build(t, compress, "a", "b")
		for at := range sound {
			for _, value := range []byte{0, 0x7f, 0xff} {
				if raw := bytes.Clone(sound); raw[at] != value && (at < indexNameAt+8 || at >= headerSize) {
					raw[at] = value
					expectNoSurprise(t, raw)
				}
			}
		}
	}
}

func FuzzBundle(f *testing.F) {
	f.Add(build(f, false))
	f.Add(build(f, false, "a", "b"))
	f.Add(build(f, true, "a", "b"))
	f.Fuzz(func(t *testing.T, raw []byte) { expectNoSurprise(t, bytes.Clone(raw)) })
}
