package bundle

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/tree"
)

const tombstoneSize = 128

func TestFlippedByteGivesTheRightTreeOrAnError(t *testing.T) {
	want := files{"d": isDir, "d/text": strings.Repeat("again and ", 20), "noise": noise(50)}
	source := maps.Clone(want)
	source["gone"], source["last"] = "", ""
	for _, compress := range []bool{false, true} {
		path := commit(t, Exporter{Source: makeDir(t, source), Output: newFolder(t), Compress: compress})[0]
		check(t, errors.Join(Delete(path, "gone"), Delete(path, "last")))
		sound := readFile(t, path)
		for at := range sound {
			raw := bytes.Clone(sound)
			raw[at] ^= 1 << (at % 8)
			writeFile(t, path, raw)
			got, err := readPath(path)
			if at >= len(sound)-2*tombstoneSize {
				if err != nil || !maps.Equal(got, want) {
					t.Fatalf("byte %d, of a tombstone: read %v, %v", at, got, err)
				}
			} else if err == nil || !strings.Contains(err.Error(), path) || checkSound(t, path) == nil {
				t.Fatalf("byte %d: read %v, %v; check gives %v", at, got, err, checkSound(t, path))
			}
		}
	}
}

func TestCutBundleIsRefusedButATornTombstoneLosesOnlyItself(t *testing.T) {
	path := add(t, newFolder(t), files{"a": "1", "b": "2", "c": "3"})
	sealed := readFile(t, path)
	check(t, errors.Join(Delete(path, "a"), Delete(path, "b", "a")))
	whole := readFile(t, path)
	if !bytes.HasPrefix(whole, sealed) || len(whole) != len(sealed)+2*tombstoneSize {
		t.Fatalf("two tombstones took the bundle from %d to %d bytes, or changed it", len(sealed), len(whole))
	}
	for size := range len(whole) {
		writeFile(t, path, whole[:size])
		if size < len(sealed) {
			if _, err := Open(path, Options{}); !errors.Is(err, tree.ErrDamaged) || !strings.Contains(err.Error(), path) {
				t.Fatalf("cut to %d bytes: %v", size, err)
			}
			continue
		}
		check(t, Delete(path, "c"))
		want := files{"a": "1", "b": "2"}
		if size >= len(sealed)+tombstoneSize {
			delete(want, "a")
		}
		if got, err := readPath(path); err != nil || !maps.Equal(got, want) {
			t.Fatalf("cut to %d bytes: read %v, %v", size, got, err)
		}
	}
}

func TestWipedTombstoneDoesNotBringItsFileBack(t *testing.T) {
	path := add(t, newFolder(t), files{"a": "1", "b": "2"})
	check(t, errors.Join(Delete(path, "a"), Delete(path, "b")))
	raw := readFile(t, path)
	clear(raw[len(raw)-2*tombstoneSize:][:tombstoneSize])
	writeFile(t, path, raw)
	if got, err := readPath(path); !errors.Is(err, tree.ErrDamaged) {
		t.Errorf("read %v, %v", got, err)
	}
}

func TestFolderServesTheRestAndNamesWhatItRefuses(t *testing.T) {
	folder := newFolder(t)
	sound := readFile(t, add(t, folder, files{"good": "1"}))
	many := files{}
	for _, name := range strings.Split(noise(400), "") {
		many["hidden"+strings.NewReplacer("/", "", "\x00", "").Replace(name)] = ""
	}
	table := readFile(t, add(t, newFolder(t), many))
	newer := bytes.Clone(sound)
	newer[15] = 2
	bad := map[string][]byte{"empty": nil, "cut": sound[:len(sound)-1], "foreign": []byte("PK\x03\x04"), "newer": newer,
		"table": bytes.Replace(table, []byte("hidden"), []byte("HIDDEN"), 1)}
	for name, raw := range bad {
		writeFile(t, filepath.Join(folder, name+".bundle"), raw)
	}
	var warnings []error
	r := open(t, folder, Options{Warn: func(err error) { warnings = append(warnings, err) }})
	expect(t, r, files{"good": "1"})
	expect(t, r, files{"good": "1"})
	for name := range bad {
		if count := strings.Count(errors.Join(warnings...).Error(), name+".bundle"); count != 1 {
			t.Errorf("%s is named %d times in %v", name, count, warnings)
		}
	}
}

func TestBundleCutWhileOpenIsAnError(t *testing.T) {
	path := add(t, t.TempDir(), files{"a": noise(100_000)})
	r := open(t, path, Options{})
	check(t, os.Truncate(path, 600))
	if _, err := fs.ReadFile(r.FS(), "a"); err == nil || !strings.Contains(err.Error(), path) {
		t.Errorf("reading: %v", err)
	}
}

func TestPathsStayInside(t *testing.T) {
	outside := makeDir(t, files{"secret": "outside"})
	dir := makeDir(t, files{"secret": "inside"})
	check(t, errors.Join(os.Symlink(outside, dir+"/absolute"), os.Symlink("../../secret", dir+"/relative")))
	path := commit(t, Exporter{Source: dir, Output: newFolder(t)})[0]
	r := open(t, path, Options{})
	for name, want := range map[string]string{"absolute/secret": "", "../secret": "", "relative": "inside"} {
		if got, _ := fs.ReadFile(r.FS(), name); string(got) != want {
			t.Errorf("%s holds %q, want %q", name, got, want)
		}
	}
	for _, name := range []string{"", "/", "..", "a/../secret"} {
		if err := Delete(path, name); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("deleting %q: %v", name, err)
		}
	}
}
