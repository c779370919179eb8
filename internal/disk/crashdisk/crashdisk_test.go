package crashdisk_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func newDisk(t *testing.T, options crashdisk.Options) *crashdisk.Disk {
	d := crashdisk.New(options)
	t.Cleanup(d.Close)
	return d
}

// durableFile makes a file of sectors, each filled with one of the letters.
func durableFile(t *testing.T, d *crashdisk.Disk, name, letters string) disk.File {
	t.Helper()
	file, err := disk.OpenFile(d.Path(name), os.O_RDWR|os.O_CREATE, 0o600)
	must(t, err)
	must(t, writeSectors(file, 0, letters), file.Sync(), disk.SyncDir(filepath.Dir(d.Path(name))))
	return file
}

func writeSectors(file disk.File, first int64, letters string) error {
	var contents []byte
	for _, letter := range []byte(letters) {
		contents = append(contents, bytes.Repeat([]byte{letter}, crashdisk.SectorSize)...)
	}
	_, err := file.WriteAt(contents, first*crashdisk.SectorSize)
	return err
}

// picture shows a tree as "name=letters", with a letter for each sector.
func picture(dir, prefix string) (shown []string) {
	entries, _ := disk.ReadDir(dir)
	for _, entry := range entries {
		if entry.Type.IsDir() {
			shown = append(shown, picture(filepath.Join(dir, entry.Name), prefix+entry.Name+"/")...)
			continue
		}
		contents, _ := disk.ReadFile(filepath.Join(dir, entry.Name), 1<<20)
		line := prefix + entry.Name + "="
		for sector := range slices.Chunk(contents, crashdisk.SectorSize) {
			line += string(max(sector[0], '.'))
			if slices.Min(sector) != slices.Max(sector) {
				line += "(torn)"
			}
		}
		shown = append(shown, line)
	}
	return shown
}

func show(image *crashdisk.Disk) string {
	defer image.Close()
	return strings.Join(picture(image.Root(), ""), " ")
}

func wantOutcomes(t *testing.T, d *crashdisk.Disk, want ...string) {
	t.Helper()
	seen := map[string]bool{}
	for seed := range uint64(600) {
		outcome := show(d.Crash(seed))
		if again := show(d.Crash(seed)); again != outcome {
			t.Fatalf("seed %d gave %q, then %q", seed, outcome, again)
		}
		seen[outcome] = true
	}
	if got := slices.Sorted(maps.Keys(seen)); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("crashes gave %q, want %q", got, want)
	}
}

func TestSectorsArriveInAnyOrder(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	file := durableFile(t, d, "f", "aa")
	must(t, writeSectors(file, 0, "bb"), writeSectors(file, 1, "c"))
	wantOutcomes(t, d, "f=aa", "f=ab", "f=ac", "f=ba", "f=bb", "f=bc")
	if lost, kept := show(d.Crash(crashdisk.LoseAll)), show(d.Crash(crashdisk.KeepAll)); lost != "f=aa" || kept != "f=bc" {
		t.Errorf("LoseAll gave %q and KeepAll %q", lost, kept)
	}
	must(t, file.Sync())
	wantOutcomes(t, d, "f=bc")
}

func TestSizeIsIndependentOfData(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	must(t, writeSectors(durableFile(t, d, "f", "a"), 1, "bb"))
	wantOutcomes(t, d, "f=a", "f=a.", "f=ab", "f=a..", "f=ab.", "f=a.b", "f=abb")
}

func TestTruncationCanBeLost(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	must(t, durableFile(t, d, "f", "ab").Truncate(crashdisk.SectorSize))
	wantOutcomes(t, d, "f=ab", "f=a")
}

func TestNamesAreReorderedButRenamesAreAtomic(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	must(t, disk.MkdirAll(d.Path("d"), 0o700))
	durableFile(t, d, "x", "x")
	durableFile(t, d, "y", "y")
	must(t, disk.Rename(d.Path("x"), d.Path("d/z")), disk.Remove(d.Path("y")))
	wantOutcomes(t, d, "x=x y=y", "x=x", "d/z=x y=y", "d/z=x")
	must(t, disk.SyncDir(d.Path("d")))
	wantOutcomes(t, d, "d/z=x y=y", "d/z=x")
}

func TestSyncingAFileDoesNotSyncItsName(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	file, err := disk.OpenFile(d.Path("f"), os.O_RDWR|os.O_CREATE, 0o600)
	must(t, err, writeSectors(file, 0, "a"), file.Sync())
	wantOutcomes(t, d, "", "f=a")
}

func TestKillKeepsWhatIsUnsyncedUnsynced(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	file := durableFile(t, d, "f", "a")
	must(t, writeSectors(file, 0, "b"), file.Lock(0, disk.Exclusive, false), disk.Rename(d.Path("f"), d.Path("g")))
	killed := d.Kill()
	wantOutcomes(t, killed, "f=a", "f=b", "g=a", "g=b")
	reopened, err := disk.OpenFile(killed.Path("g"), os.O_RDWR, 0)
	must(t, err, reopened.Lock(0, disk.Exclusive, false), writeSectors(reopened, 1, "c"))
	if got, original := show(killed), show(d.Kill()); got != "g=bc" || original != "g=b" {
		t.Errorf("the copy has %q and the original %q", got, original)
	}
}

func TestFailedSyncLosesDataThatStaysReadable(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	file := durableFile(t, d, "f", "aaaaaaaaaaaaaaaa")
	must(t, writeSectors(file, 0, "bbbbbbbbbbbbbbbb"))
	d.Inject(crashdisk.Fault{Step: d.Steps() + 1, Err: syscall.EIO})
	if err := file.Sync(); !errors.Is(err, syscall.EIO) {
		t.Fatalf("Sync = %v", err)
	}
	must(t, file.Sync())
	if cached, stored := show(d.Kill()), show(d.Crash(crashdisk.KeepAll)); strings.Contains(cached, "a") || !strings.Contains(stored, "a") {
		t.Errorf("reads give %q, and the disk has %q", cached, stored)
	}
}

func TestLastingFault(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	d.Inject(crashdisk.Fault{Step: 2, Err: syscall.ENOSPC, Lasting: true})
	for i, want := range []error{nil, syscall.ENOSPC, syscall.ENOSPC} {
		if err := disk.Mkdir(d.Path(fmt.Sprint(i)), 0o700); !errors.Is(err, want) {
			t.Errorf("step %d: %v, want %v", i+1, err, want)
		}
	}
}

func TestCapacity(t *testing.T) {
	d := newDisk(t, crashdisk.Options{Capacity: 4 * crashdisk.SectorSize})
	reserver, other := durableFile(t, d, "r", "a"), durableFile(t, d, "o", "")
	must(t, reserver.Reserve(0, 3*crashdisk.SectorSize))
	if err := writeSectors(other, 0, "bb"); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("writing past the capacity: %v", err)
	}
	must(t, writeSectors(reserver, 1, "cc"), disk.Remove(d.Path("r")))
	if space, _ := disk.SpaceAt(d.Root()); space.Free != 0 {
		t.Errorf("%d bytes are free while the removed file is open", space.Free)
	}
	if must(t, reserver.Close()); d.Used() != crashdisk.SectorSize {
		t.Errorf("%d bytes are used, want the one sector that fitted", d.Used())
	}
}

func TestHookSeesEachStepOnceFromManyGoroutines(t *testing.T) {
	d := newDisk(t, crashdisk.Options{})
	var seen []int
	d.OnStep(func(step crashdisk.Step) {
		seen = append(seen, step.N)
		d.Crash(uint64(step.N)).Close()
	})
	var writers sync.WaitGroup
	for i := range 8 {
		writers.Go(func() {
			if err := disk.ReplaceFile(d.Path(fmt.Sprint(i)), []byte("x"), 0o600); err != nil {
				t.Error(err)
			}
		})
	}
	if writers.Wait(); len(seen) != 8*5 || !slices.IsSorted(seen) || d.Steps() != len(seen) {
		t.Errorf("the hook saw steps %v of %d", seen, d.Steps())
	}
}

func TestDriverCatchesAMissingSyncAndAHiddenError(t *testing.T) {
	careless := replacing()
	careless.Options.IgnoreSync = func(step crashdisk.Step) bool { return step.Op == crashdisk.Sync }
	if _, err := careless.Crash(); err == nil {
		t.Error("a missing Sync went unnoticed")
	}
	hiding := replacing()
	run := hiding.Run
	hiding.Run = func(d *crashdisk.Disk) error {
		if run(d) != nil {
			return errors.New("something went wrong")
		}
		return nil
	}
	if _, err := hiding.Fail(); err == nil {
		t.Error("an error without its cause went unnoticed")
	}
}

func TestBehavesAsTheSystemDoes(t *testing.T) {
	scratch := t.TempDir()
	containertest.Property(t, func(t *rapid.T) {
		d := crashdisk.New(crashdisk.Options{})
		defer d.Close()
		system, err := os.MkdirTemp(scratch, "")
		if err != nil {
			t.Fatal(err)
		}
		name := rapid.SampledFrom([]string{"a", "b", "a/a", "a/b", "b/a"})
		for range 30 {
			op, one, two, n := rapid.IntRange(0, 5).Draw(t, "op"), name.Draw(t, "one"), name.Draw(t, "two"), rapid.Int64Range(0, 3).Draw(t, "n")
			got, want := apply(op, d.Path(one), d.Path(two), n), apply(op, filepath.Join(system, one), filepath.Join(system, two), n)
			if (got == nil) != (want == nil) || op < 4 && errors.Is(got, fs.ErrNotExist) != errors.Is(want, fs.ErrNotExist) {
				t.Fatalf("error %v, want %v", got, want)
			}
			if got, want := show(d.Crash(crashdisk.KeepAll)), strings.Join(picture(system, ""), " "); got != want {
				t.Fatalf("the disk has %q, want %q", got, want)
			}
		}
	})
}

func apply(op int, one, two string, n int64) error {
	switch op {
	case 0:
		return disk.Mkdir(one, 0o700)
	case 1:
		return disk.Remove(one)
	case 4:
		return disk.Rename(one, two)
	case 5:
		return disk.Link(one, two)
	}
	file, err := disk.OpenFile(one, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if op == 2 {
		return file.Truncate(n * crashdisk.SectorSize)
	}
	return writeSectors(file, n, string(rune('a'+n)))
}
