package archive_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"

	"github.com/seqfs/seqfs/archive"
	. "github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

const part = 1 << 20

type item struct {
	archive.Header
	contents string
}

func sample(name string, size int, packed bool) item {
	return item{archive.Header{Name: name, Time: time.Unix(-1e10, 7), Comment: "on " + name, Gzip: packed}, string(Noise(size, name[0]))}
}

func (i item) addTo(a *archive.Archive) error { return a.Add(i.Header, strings.NewReader(i.contents)) }

func itemOf(element archive.Element, err error) (item, error) {
	var contents strings.Builder
	if err == nil {
		_, err = element.WriteTo(&contents)
	}
	return item{element.Header, contents.String()}, err
}

func readAll(a *archive.Archive) (all []item, err error) {
	for element, err := range a.Elements(0) {
		read, err := itemOf(element, err)
		if err != nil {
			return nil, err
		}
		all = append(all, read)
	}
	return all, nil
}

var reading, writing = archive.Options{}, archive.Options{Write: true}

func open(t Failer, path string, options archive.Options, items ...item) *archive.Archive {
	t.Helper()
	a, err := archive.Open(path, options)
	Must(t, err)
	t.Cleanup(func() { a.Close() })
	for _, i := range items {
		Must(t, i.addTo(a))
	}
	return a
}

func check(path string) (maint.Report, error) {
	return archive.Check(context.Background(), path, maint.Options{Accurate: true})
}

func TestModel(t *testing.T) {
	Property(t, func(t *rapid.T) {
		var buffer archive.Buffer
		var model []item
		for range rapid.IntRange(1, 4).Draw(t, "sessions") {
			before := slices.Clone(buffer.Bytes())
			a, err := archive.OpenBuffer(&buffer, writing)
			Must(t, err)
			for range rapid.IntRange(0, 5).Draw(t, "elements") {
				added := sample(rapid.StringN(1, 2, -1).Draw(t, "name"), rapid.IntRange(0, 40000).Draw(t, "size"), rapid.Bool().Draw(t, "gzip"))
				Must(t, added.addTo(a))
				if found, err := itemOf(a.Find(added.Name)); found != added {
					t.Fatalf("found %v, %v", found.Header, err)
				}
				model = append(model, added)
			}
			if got, err := readAll(a); !slices.Equal(got, model) {
				t.Fatalf("read %d elements of %d, %v", len(got), len(model), err)
			}
			if Must(t, a.Close()); !bytes.HasPrefix(buffer.Bytes(), before) {
				t.Fatal("bytes were overwritten")
			}
		}
	})
}

func TestLargeElementsAreReadAnywhere(t *testing.T) {
	for _, packed := range []bool{false, true} {
		for _, size := range []int{part - 1, part, 3*part + 5} {
			want := sample("big", size, packed)
			element, err := open(t, Disk(t).Path("a"), writing, sample("first", 3, false), want).Find("big")
			Must(t, err)
			contents := element.Open()
			for _, r := range [][2]int{{size - 2, 9}, {part - 3, 7}, {0, size}, {5, 2 * part}, {size, 1}} {
				got := make([]byte, r[1])
				n, err := contents.ReadAt(got, int64(r[0]))
				if string(got[:n]) != want.contents[min(r[0], size):min(r[0]+r[1], size)] || (n < r[1]) != errors.Is(err, io.EOF) {
					t.Errorf("gzip %t, %d bytes, range %v: read %d, %v", packed, size, r, n, err)
				}
			}
		}
	}
}

func TestCompressedBytesAreOrdinaryGzip(t *testing.T) {
	path, text := Disk(t).Path("a"), strings.Repeat("text ", 1000)
	Must(t, open(t, path, writing, item{archive.Header{Name: "t", Gzip: true}, text}).Close())
	stored := Read(t, path)
	unpacker, err := gzip.NewReader(bytes.NewReader(stored[bytes.LastIndex(stored, []byte{0x1F, 0x8B, 8}):]))
	Must(t, err)
	unpacker.Multistream(false)
	if got, err := io.ReadAll(unpacker); string(got) != text || len(stored) > 300 {
		t.Errorf("%d stored bytes unpack to %d, %v", len(stored), len(got), err)
	}
}

func TestRefusals(t *testing.T) {
	d := Disk(t)
	a := open(t, d.Path("a"), writing)
	Want(t, a.Add(archive.Header{}, nil), fs.ErrInvalid)
	Want(t, a.Add(archive.Header{Name: "n", Comment: strings.Repeat("c", archive.MaxComment+1)}, nil), fs.ErrInvalid)
	failing := io.MultiReader(bytes.NewReader(make([]byte, 2*part)), iotest.ErrReader(io.ErrClosedPipe))
	Want(t, a.Add(archive.Header{Name: "n"}, failing), io.ErrClosedPipe)
	_, err := a.Find("n")
	if Want(t, err, fs.ErrNotExist); d.Used() != 64 {
		t.Errorf("the failed element left the file at %d bytes", d.Used())
	}
	Want(t, sample("n", 1, false).addTo(open(t, d.Path("a"), reading)), fs.ErrPermission)

	Write(t, d.Path("text"), []byte("hello"))
	Write(t, d.Path("newer"), header(2))
	for name, want := range map[string]error{"a": tree.ErrInUse, "text": tree.ErrForeign, "newer": tree.ErrNewer, "no/dir": fs.ErrNotExist} {
		_, err := archive.Open(d.Path(name), writing)
		Want(t, err, want)
	}
}

func header(version uint64) []byte {
	raw := append(binary.BigEndian.AppendUint64([]byte("#!SEQAR\n"), version), make([]byte, 8)...)
	return bytes.Repeat(binary.BigEndian.AppendUint64(raw, xxhash.Sum64(raw)), 2)
}

func workload(seed uint64) crashdisk.Workload {
	items := []item{sample("a", 700, false), sample("b", 0, true), sample("a", 1500, true), sample("c", 900, false), sample("d", 30, false)}
	if seed == 1 {
		items = []item{sample("a", 9, false), sample("big", part+9, false)}
	}
	var durable int
	return crashdisk.Workload{
		Setup: func(*crashdisk.Disk) error { durable = 0; return nil },
		Run: func(d *crashdisk.Disk) error {
			for session := range slices.Chunk(items, 2+int(seed%2)) {
				a, err := archive.Open(d.Path("a"), writing)
				if err != nil {
					return err
				}
				for i := 0; i < len(session) && err == nil; i++ {
					err = session[i].addTo(a)
				}
				if err = errors.Join(err, a.Close()); err != nil {
					return err
				}
				durable += len(session)
			}
			return nil
		},
		Verify: func(image *crashdisk.Disk) error {
			a, err := archive.Open(image.Path("a"), writing)
			if err != nil {
				return err
			}
			err = items[0].addTo(a)
			got, readErr := readAll(a)
			report, checkErr := check(image.Path("a"))
			if err = errors.Join(err, readErr, checkErr, a.Close()); err != nil {
				return err
			} else if kept := len(got) - 1; kept < durable || !slices.Equal(got[:kept], items[:kept]) || report.Damaged() {
				return fmt.Errorf("%d elements are left of %d that were synced, or they differ; %+v", kept, durable, report)
			}
			return nil
		},
	}
}

func TestCrashesAndErrors(t *testing.T) { Survive(t, 4, workload) }

func TestCrashTestHasTeeth(t *testing.T) {
	NeedsSyncs(t, workload, func(step crashdisk.Step) bool { return step.Op == crashdisk.SyncDir })
	NeedsSyncs(t, workload, func(step crashdisk.Step) bool { return step.N == 10 }) // the one before the first commit record
}

func TestFlipEveryByte(t *testing.T) {
	path, want := Disk(t).Path("a"), []item{sample("a", 9, false), sample("b", 50, true), sample("a", 7, false)}
	Must(t, open(t, path, writing, want...).Close())
	FlipEach(t, path, func(int64) error {
		a, lost, sound := open(t, path, reading), 0, 0
		for element, err := range a.Elements(0) {
			if got, err := itemOf(element, err); errors.Is(err, tree.ErrDamaged) {
				lost++
			} else if sound++; !slices.Contains(want, got) {
				return fmt.Errorf("read %+v: %w", got, err)
			}
		}
		if report, err := check(path); lost > 1 || lost+sound != len(want) || len(report.Findings) != 1 || report.Damaged() != (lost > 0) {
			return fmt.Errorf("%d read and %d lost, with the report %+v: %w", sound, lost, report, err)
		}
		if got, err := itemOf(a.Find("a")); got != want[2] && !errors.Is(err, tree.ErrDamaged) {
			return fmt.Errorf("found %+v: %w", got, err)
		}
		return nil
	})
}

func TestRepairKeepsSoundElementsAndInventsNone(t *testing.T) {
	d, first, last := Disk(t), sample("first", 9, true), sample("last", part+1, false)
	Must(t, open(t, d.Path("inner"), writing, sample("false", 3, false)).Close())
	a := open(t, d.Path("a"), writing, first, item{archive.Header{Name: "holder"}, string(Read(t, d.Path("inner")))}, last)
	holder, err := a.Find("holder")
	Must(t, err, a.Close())
	Flip(t, d.Path("a"), holder.Offset)
	damaged := Read(t, d.Path("a"))
	for _, dryRun := range []bool{true, false} {
		report, err := archive.Repair(context.Background(), d.Path("a"), maint.Options{DryRun: dryRun})
		if err != nil || !report.Damaged() || bytes.Equal(Read(t, d.Path("a")), damaged) != dryRun {
			t.Fatalf("dry run %t: %+v, %v", dryRun, report, err)
		}
	}
	if got, err := readAll(open(t, d.Path("a"), reading)); !slices.Equal(got, []item{first, last}) || !bytes.Equal(Read(t, d.Path("a.damaged")), damaged) {
		t.Errorf("%d elements are left, %v", len(got), err)
	}
}

func FuzzElement(f *testing.F) {
	key := slices.Concat([]byte("E\x00"), make([]byte, 19), []byte{3}, make([]byte, 9), []byte("\x01n"))
	f.Add([]byte{}, key, []byte("abc"))
	f.Add([]byte{}, slices.Concat([]byte("E\x01"), key[2:]), []byte("\x1f\x8b\x08 no gzip"))
	f.Add([]byte{frame.Live, 1, 0, 'C'}, append([]byte("E"), bytes.Repeat([]byte{0xFF}, 40)...), []byte{})
	f.Fuzz(func(t *testing.T, junk, key, value []byte) {
		const id = frame.FileID(0)
		// The checksums are right, so that the fuzzer reaches what lies behind them.
		raw := append(header(1), junk...)
		raw = id.AppendHead(raw, int64(len(raw)), key, int64(len(value)))
		raw = id.AppendSums(append(raw, value...), int64(len(raw)), value)
		a, err := archive.OpenBuffer(archive.NewBuffer(id.AppendHead(raw, int64(len(raw)), []byte("C"), 0)), reading)
		Must(t, err)
		for element, err := range a.Elements(0) {
			if got, err := itemOf(element, err); err != nil {
				Want(t, err, tree.ErrDamaged)
			} else if int64(len(got.contents)) != element.Size {
				t.Errorf("read %d bytes of %d", len(got.contents), element.Size)
			}
		}
	})
}
