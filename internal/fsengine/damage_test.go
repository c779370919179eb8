package fsengine

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// fillSmallStore has a record of each kind, some of them dead.
func fillSmallStore(t testing.TB, dir string, options Options) picture {
	clock := newClock()
	options.clock = func() time.Time {
		clock.advance(time.Second)
		return clock.now()
	}
	e := create(t, dir, options)
	docs := mkdir(t, e, tree.Root, "docs")
	put(t, e, "alpha", []byte("the old contents of alpha"))
	put(t, e, "docs/beta", []byte("contents of beta"))
	put(t, e, "gone", []byte("deleted"))
	alpha := put(t, e, "alpha", bytes.Repeat([]byte("new alpha "), 8))
	_, err := e.WriteAt(alpha.ID, []byte("appended"), alpha.Size)
	must(t, errors.Join(err, e.SetXattr(alpha.ID, "user.note", []byte("value"), tree.XattrAny), e.Remove(tree.Root, "gone")))
	_, err = e.Link(alpha.ID, docs, "twin")
	must(t, err)
	_, err = e.Create(docs, "link", tree.NewFile{Mode: fs.ModeSymlink | 0o777, Target: "../alpha"})
	must(t, err)
	put(t, e, "draft", []byte("contents of omega"))
	must(t, e.Rename(tree.Root, "draft", docs, "omega", tree.Replace))
	seen := pictureOf(t, e)
	must(t, e.Close())
	return seen
}

func damageText(t testing.TB, dir, text string) {
	t.Helper()
	at := bytes.Index(readFile(t, dir+"/fs.data"), []byte(text))
	if at < 0 {
		t.Fatalf("%q is not in the data file", text)
	}
	overwrite(t, dir+"/fs.data", int64(at), []byte{text[0] ^ 1})
}

func repair(t testing.TB, dir string) maint.Report {
	t.Helper()
	outcome, err := Repair(background, dir, maint.Options{})
	must(t, err)
	checkClean(t, dir)
	return outcome
}

func names(outcome maint.Report, path string) bool {
	return slices.ContainsFunc(outcome.Findings, func(f maint.Finding) bool { return f.Path == path && f.Damage })
}

func storeFiles(t testing.TB, dir string) []string {
	runs, err := disk.ReadDir(dir + "/fs.dir")
	must(t, err)
	files := []string{"fs.data", "fs.idx"}
	for _, run := range runs {
		files = append(files, "fs.dir/"+run.Name)
	}
	return files
}

// Whichever byte is wrong, a read is right or fails, check notices, and a repair
// keeps each file as it was or names it.
func TestEveryFlippedByte(t *testing.T) {
	for name, options := range variants {
		t.Run(name, func(t *testing.T) {
			original := memoryDisk(t, crashdisk.Options{})
			want := fillSmallStore(t, original.Path("store"), options)
			for _, file := range storeFiles(t, original.Path("store")) {
				contents := readFile(t, original.Path("store/"+file))
				for at := range contents {
					// The variants differ only in their records.
					// The zeros that pad a superblock are all alike, so a sample stands for them.
					if name != "hashed" && (file != "fs.data" || at < 4096) || at < 4096 && contents[at] == 0 && at%16 != 0 {
						continue
					}
					image := original.Kill()
					dir := image.Path("store")
					overwrite(t, dir+"/"+file, int64(at), []byte{contents[at] ^ 1<<(at%8)})
					err := readsRightOrFails(dir, want)
					if err == nil && (file == "fs.data" && at >= 4096 || at%8 == 0) {
						err = repairKeepsOrNames(dir, want)
					}
					if image.Close(); err != nil {
						t.Fatalf("byte %d of %s: %v", at, file, err)
					}
				}
			}
		})
	}
}

func readsRightOrFails(dir string, want picture) error {
	e, err := Open(dir, Options{ReadOnly: true})
	if err != nil {
		return fmt.Errorf("one wrong byte closed the whole store: %w", err)
	}
	defer e.Close()
	if _, err := e.Lookup(tree.Root, "gone"); err == nil {
		return errors.New("a deleted file is back")
	}
	for path, description := range want {
		attr, err := e.Stat(tree.Root)
		if path != "." {
			attr, err = e.LookupPath(tree.Root, path)
		}
		var got string
		if err == nil {
			got, err = describe(e, attr)
		}
		if err == nil && got != description || err != nil && !errors.Is(err, tree.ErrDamaged) {
			return fmt.Errorf("%s reads as %q, %w", path, got, err)
		}
	}
	return nil
}

func repairKeepsOrNames(dir string, want picture) error {
	checked, err := Check(background, dir, maint.Options{Accurate: true})
	if err != nil || len(checked.Findings) == 0 || checked.Damaged() == (checked.Findings[0].States[0] == stateTorn) || checked.Findings[0].Remedy == "" {
		return fmt.Errorf("check gives %+v, %w", checked, err)
	}
	outcome, err := Repair(background, dir, maint.Options{})
	if err != nil {
		return err
	}
	seen, err := recoverStore(dir)
	if err != nil {
		return err
	}
	for path, description := range want {
		// lost+found adds to the root's link count.
		if seen[path] != description && path != "." && (!names(outcome, path) || !names(checked, path)) {
			return fmt.Errorf("%s is now %q, and was not named in %+v or %+v", path, seen[path], outcome.Findings, checked.Findings)
		}
	}
	for path := range seen {
		if want[path] == "" && !strings.HasPrefix(path, lostAndFound) {
			return fmt.Errorf("%s came from nowhere", path)
		}
	}
	return nil
}

// With no index to remember it, a lost record must still not let an old version pass as the newest.
func TestRepairFromTheLogAlone(t *testing.T) {
	original := memoryDisk(t, crashdisk.Options{})
	want := fillSmallStore(t, original.Path("store"), Options{})
	removeIndex(t, original.Path("store"))
	contents := readFile(t, original.Path("store/fs.data"))
	for at := 4096; at < len(contents); at += 3 {
		image := original.Kill()
		dir := image.Path("store")
		overwrite(t, dir+"/fs.data", int64(at), []byte{^contents[at]})
		outcome := repair(t, dir)
		e := reopen(t, dir, Options{ReadOnly: true})
		seen := pictureOf(t, e)
		sum := func(description string) string { return description[strings.LastIndex(description, "sum="):] }
		if got := seen["alpha"]; got != "" && sum(got) != sum(want["alpha"]) {
			t.Errorf("byte %d: alpha is %q", at, got)
		}
		if seen.diff(want) != nil && !outcome.Damaged() {
			t.Errorf("byte %d: a loss went unreported: %v", at, seen.diff(want))
		}
		must(t, e.Close())
		image.Close()
	}
}

func fillManyFiles(t *testing.T, options Options) (dir string, want picture) {
	dir = memoryDisk(t, crashdisk.Options{}).Path("store")
	e := create(t, dir, options)
	for i := range 6 {
		mkdir(t, e, tree.Root, fmt.Sprint("d", i))
		for j := range 20 {
			put(t, e, fmt.Sprintf("d%d/file%d", i, j), noise(uint64(i*100+j), 700))
		}
	}
	want = pictureOf(t, e)
	must(t, e.Close())
	return dir, want
}

func TestRepairAfterGrossDamage(t *testing.T) {
	cut := func(t *testing.T, path string) {
		file, err := disk.OpenFile(path, os.O_RDWR, 0)
		must(t, err)
		must(t, errors.Join(file.Truncate(80_000), file.Close()))
	}
	zero := func(from, length int64) func(*testing.T, string) {
		return func(t *testing.T, path string) { overwrite(t, path, from, make([]byte, length)) }
	}
	for name, c := range map[string]struct {
		harm     func(*testing.T, string)
		mostLost int
	}{
		"zeroed blocks":      {zero(16384, 8192), 12},
		"cut-off end":        {cut, 25},
		"wrecked superblock": {zero(0, 4096), 0},
		"wrecked start":      {zero(0, 12288), 12},
	} {
		for _, indexed := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s, indexed %v", name, indexed), func(t *testing.T) {
				dir, want := fillManyFiles(t, Options{AppendOnly: true})
				c.harm(t, dir+"/fs.data")
				if !indexed {
					removeIndex(t, dir)
				}
				damaged := readFile(t, dir+"/fs.data")
				outcome := repair(t, dir)
				e := reopen(t, dir, Options{})
				seen, saved, lost := pictureOf(t, e), map[string]bool{}, 0
				for _, description := range seen {
					saved[description] = true
				}
				for path, description := range want {
					if strings.Contains(path, "/") && !saved[description] {
						if lost++; indexed && !names(outcome, path) {
							t.Errorf("%s is lost and was not named", path)
						}
					}
				}
				if lost > c.mostLost || outcome.Damaged() != (lost > 0) || !e.AppendOnly() {
					t.Errorf("%d files lost, append-only %v: %+v", lost, e.AppendOnly(), outcome.Findings)
				}
				if kept := outcome.Findings[len(outcome.Findings)-1].Path; !bytes.Equal(readFile(t, dir+"/"+kept), damaged) {
					t.Errorf("%s is not the damaged original", kept)
				}
			})
		}
	}
}

func TestRepairSavesTheRestOfADamagedFile(t *testing.T) {
	dir := memoryDisk(t, crashdisk.Options{}).Path("store")
	e := create(t, dir, Options{})
	contents := noise(1, 3<<20)
	big := put(t, e, "big", contents)
	must(t, e.Close())
	damageText(t, dir, string(contents[2<<20+5:][:16]))

	e = reopen(t, dir, Options{})
	if _, err := e.ReadAt(big.ID, make([]byte, 4096), 1<<20); err != nil {
		t.Errorf("reading a sound part: %v", err)
	}
	if _, err := e.Compact(background, maint.Options{}); !errors.Is(err, tree.ErrDamaged) ||
		!strings.Contains(err.Error(), "big: ") || !strings.Contains(err.Error(), "filesys repair") {
		t.Errorf("compaction: %v", err)
	}
	must(t, e.Close())
	if outcome := repair(t, dir); !names(outcome, "big") {
		t.Errorf("findings: %+v", outcome.Findings)
	}
	clear(contents[2<<20:][:16<<10])
	got, err := reopen(t, dir, Options{}).AppendContents(nil, tree.Root, fmt.Sprintf("lost+found/%d-big", big.ID))
	if err != nil || !bytes.Equal(got, contents) {
		t.Errorf("what is left is not the file with one block zeroed: %v", err)
	}
}

func TestStoreInsideAStoreYieldsNoFalseFiles(t *testing.T) {
	inner, _ := fillManyFiles(t, Options{})
	for _, wreckedTo := range []int64{4400, 0} {
		dir := memoryDisk(t, crashdisk.Options{}).Path("store")
		e := create(t, dir, Options{})
		put(t, e, "inner", readFile(t, inner+"/fs.data"))
		put(t, e, "first", []byte("1"))
		put(t, e, "second", []byte("2"))
		must(t, e.Close())
		removeIndex(t, dir)
		damageText(t, dir, "inner")
		overwrite(t, dir+"/fs.data", 0, make([]byte, wreckedTo))
		repair(t, dir)
		if seen := pictureOf(t, reopen(t, dir, Options{})); len(seen) != 3 || seen["first"] == "" || seen["second"] == "" {
			t.Errorf("after repair the store holds %v", seen)
		}
	}
}

func TestReindexLeavesTheIndexOfADamagedLog(t *testing.T) {
	dir, _ := fillManyFiles(t, Options{})
	damageText(t, dir, "file17")
	outcome, err := Reindex(background, dir, maint.Options{})
	if must(t, err); !outcome.Damaged() || !strings.Contains(outcome.Findings[0].Remedy, "filesys repair") {
		t.Errorf("findings: %+v", outcome.Findings)
	}
	if outcome := repair(t, dir); !names(outcome, "d0/file17") {
		t.Errorf("findings: %+v", outcome.Findings)
	}
}

func TestOlderDataFileIsNotReadThroughANewerIndex(t *testing.T) {
	dir, want := fillManyFiles(t, Options{})
	older := readFile(t, dir+"/fs.data")
	e := reopen(t, dir, Options{})
	must(t, errors.Join(e.Remove(2, "file0"), e.Close(), disk.ReplaceFile(dir+"/fs.data", older, 0o600)))
	e = reopen(t, dir, Options{})
	must(t, pictureOf(t, e).diff(want))
	must(t, e.Close())
	checkClean(t, dir)
}
