package sorted

import (
	"bytes"
	"errors"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

var filledFiles = []string{"sorted.table", "000002.delta", "000002.index", "000002.bloom"}

// fill makes a small segment with every kind of record, in the table and in the delta file.
func fill(t testing.TB, dir string) contents {
	want := contents{"a": "new", "c": "3", "d": "4", "large": strings.Repeat("L", 2049), "more": strings.Repeat("M", 2049)}
	s, err := Open(dir, writing)
	check(t, err)
	put(t, s, "a", "old", "b", "2", "c", "3", "large", want["large"])
	check(t, s.Compact(t.Context()))
	put(t, s, "a", "new", "more", want["more"], "d", "4")
	check(t, errors.Join(s.Delete([]byte("b")), s.Close()))
	return want
}

func flipText(t testing.TB, path, text string) {
	raw := readFile(t, path)
	// The last byte, since a checksum before the text may end like its first.
	raw[bytes.Index(raw, []byte(text))+len(text)-1] ^= 1
	check(t, disk.ReplaceFile(path, raw, 0o600))
}

// eachDamage calls try on a copy of a filled segment for each way in which harm
// changes a file at an offset. Superblocks and long values are sampled.
func eachDamage(t *testing.T, harm func(raw []byte, at int) []byte, try func(dir, file string, at int, want contents)) {
	d := crashdisk.New(crashdisk.Options{})
	defer d.Close()
	want := fill(t, d.Path("segment"))
	for _, file := range filledFiles {
		raw := readFile(t, d.Path("segment/"+file))
		for at := range raw {
			if dull := at < superblock.Size || raw[at] == raw[at-1] && (raw[at] == 'L' || raw[at] == 'M'); dull && at%97 != 0 {
				continue
			}
			image := d.Crash(crashdisk.KeepAll)
			check(t, disk.ReplaceFile(image.Path("segment/"+file), harm(bytes.Clone(raw), at), 0o600))
			try(image.Path("segment"), file, at, want)
			image.Close()
		}
	}
}

func TestDamageGivesAnErrorAndRepairSavesTheRest(t *testing.T) {
	try := func(dir, file string, at int, want contents) {
		got, readErr := readDir(dir)
		if readErr == nil && !maps.Equal(got, want) || readErr != nil && (!errors.Is(readErr, tree.ErrDamaged) || !strings.Contains(readErr.Error(), file)) {
			t.Fatalf("%s at %d: read %v, %v", file, at, got, readErr)
		}
		derived := file == "000002.index" || file == "000002.bloom"
		if derived && readErr != nil {
			t.Fatalf("%s at %d: a derived file stops reading: %v", file, at, readErr)
		}
		if err := checkSound(t, dir); err == nil && (readErr != nil || at >= superblock.Size) {
			t.Fatalf("%s at %d: check finds nothing, and reading gives %v", file, at, readErr)
		}
		report, err := Repair(t.Context(), dir, maint.Options{})
		if err == nil {
			got, err = readDir(dir)
		}
		if err = errors.Join(err, checkSound(t, dir)); err != nil || report.Damaged() == maps.Equal(got, want) && got["a"] != "new" ||
			!report.Damaged() && !maps.Equal(got, want) {
			t.Fatalf("%s at %d: repair reports %+v and leaves %v (%v)", file, at, report.Findings, got, err)
		}
		if file == "sorted.table" && (got["a"] != "new" || got["more"] != want["more"]) || file == "000002.delta" && got["c"] != "3" {
			t.Fatalf("%s at %d: repair has lost the other file's keys, and leaves %v", file, at, got)
		}
	}
	eachDamage(t, func(raw []byte, at int) []byte { raw[at] ^= 0x10; return raw }, try)
	eachDamage(t, func(raw []byte, at int) []byte { return raw[:at] }, try)
}

func TestRepairNamesWhatIsLostAndKeepsTheOriginal(t *testing.T) {
	dir := newDir(t)
	s := open(t, dir, writing)
	want := load(t, s, 1000)
	check(t, s.Close())
	flipText(t, dir+"/sorted.table", "value of "+numbered(1000))
	damaged := readFile(t, dir+"/sorted.table")
	if _, err := Compact(t.Context(), dir, maint.Options{}); !errors.Is(err, tree.ErrDamaged) {
		t.Errorf("compacting a damaged table: %v", err)
	}
	_, err := Repair(t.Context(), dir, maint.Options{DryRun: true})
	if check(t, err); !bytes.Equal(readFile(t, dir+"/sorted.table"), damaged) {
		t.Error("a dry run changed the table")
	}
	report, err := Repair(t.Context(), dir, maint.Options{})
	if check(t, err); len(report.Findings) != 1 {
		t.Fatalf("findings: %+v", report.Findings)
	}
	named := strings.Split(report.Findings[0].Detail, `"`)
	maps.DeleteFunc(want, func(key, _ string) bool { return named[1] < key && key < named[3] })
	if expect(t, open(t, dir, Options{}), want); len(want) < 850 || len(want) == 1000 {
		t.Errorf("%d keys are left, want all but a block's", len(want))
	}
	if !bytes.Equal(readFile(t, filepath.Join(dir, "damaged-000002", "sorted.table")), damaged) {
		t.Error("the damaged table is not kept")
	}
}

func TestMissingOrWreckedFiles(t *testing.T) {
	for _, file := range filledFiles {
		for _, wrecked := range []bool{false, true} {
			dir := newDir(t)
			want, path := fill(t, dir), filepath.Join(dir, file)
			if raw := readFile(t, path); wrecked {
				clear(raw[:superblock.Size])
				check(t, disk.ReplaceFile(path, raw, 0o600))
			} else {
				check(t, disk.Remove(path))
			}
			if checkSound(t, dir) == nil {
				t.Errorf("check does not miss %s", file)
			}
			if s, err := Open(dir, writing); err == nil {
				expect(t, s, want)
				check(t, s.Close())
			} else if !errors.Is(err, tree.ErrDamaged) || !strings.Contains(err.Error(), file) {
				t.Errorf("opening without %s: %v", file, err)
			}
			report, err := Repair(t.Context(), dir, maint.Options{})
			check(t, errors.Join(err, checkSound(t, dir)))
			got, err := readDir(dir)
			lost := !wrecked && (file == "sorted.table" || file == "000002.delta")
			if err != nil || len(got) < 3 || report.Damaged() != lost || maps.Equal(got, want) == lost {
				t.Errorf("%s (wrecked: %t): repair reports %+v and leaves %v (%v)", file, wrecked, report.Findings, got, err)
			}
		}
	}
}

func TestNewerVersionIsRefused(t *testing.T) {
	dir := newDir(t)
	fill(t, dir)
	check(t, disk.ReplaceFile(dir+"/sorted.table", superblock.New(superblock.SortedTable, 2).Bytes(), 0o600))
	_, repairErr := Repair(t.Context(), dir, maint.Options{})
	if _, err := Open(dir, Options{}); !errors.Is(err, tree.ErrNewer) || !errors.Is(repairErr, tree.ErrNewer) {
		t.Errorf("opening: %v; repairing: %v", err, repairErr)
	}
}
