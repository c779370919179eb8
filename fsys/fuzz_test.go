package fsys_test

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

// fillWithEverything leaves every kind of record in a store, and returns a time from before its last changes.
func fillWithEverything(t testing.TB, store *fsys.FS) (earlier time.Time) {
	t.Helper()
	byID := store.Tree().(interface {
		tree.Writer
		tree.XattrWriter
		tree.Allocator
	})
	text := slices.Repeat([]byte("All work and no play. "), 800)
	must(t, errors.Join(store.MkdirAll("a/b", 0o755), store.Mkdir("empty", fs.ModeSticky|0o777), store.Mkdir("gone", 0o700)))
	must(t, errors.Join(store.WriteFile("a/text", text, 0o644), store.WriteFile("a/nothing", nil, 0), store.WriteFile("deleted", text[:9], 0o600)))
	must(t, errors.Join(store.Symlink("../text", "a/b/soft"), store.Link("a/text", "hard"), store.WriteFile("\xff\n ü", text[:3], 0o644)))
	for i, kind := range []fs.FileMode{fs.ModeNamedPipe, fs.ModeSocket, fs.ModeDevice, fs.ModeDevice | fs.ModeCharDevice} {
		_, err := byID.Create(tree.Root, []string{"fifo", "socket", "block", "char"}[i], tree.NewFile{Mode: kind | 0o660, Device: 0x103})
		must(t, err)
	}
	f, err := store.Create("patched")
	must(t, err)
	attr, err := f.Stat()
	writeAt := func(contents []byte, offset int64) error {
		_, err := f.WriteAt(contents, offset)
		return err
	}
	must(t, errors.Join(err, writeAt(text[:50], 0), store.Sync(), f.Truncate(0), writeAt(text[:600], 0), store.Sync()))
	must(t, errors.Join(byID.SetXattr(attr.ID, "user.kept", text[:8], 0), byID.SetXattr(attr.ID, "user.dropped", nil, 0), store.Sync()))
	earlier = time.Now()

	must(t, errors.Join(writeAt([]byte("PATCH"), 100), writeAt(text[:90], 70_000), byID.Allocate(attr.ID, 200, 50, true, true), f.Truncate(70_080), f.Close()))
	must(t, errors.Join(byID.RemoveXattr(attr.ID, "user.dropped"), byID.SetXattr(tree.Root, "user.root", text[:2], 0)))
	must(t, errors.Join(store.Chown("patched", 1000, 100), store.Chmod("patched", fs.ModeSetgid|0o750)))
	must(t, store.Chtimes("patched", time.Unix(-1e9, 1), time.Unix(1e10, 999_999_999)))
	must(t, errors.Join(store.Remove("deleted"), store.Remove("gone"), store.WriteFile("a/nothing", nil, 0o400), store.Rename("a/b", "empty/b")))
	must(t, errors.Join(store.Rename("empty", "full"), byID.Rename(tree.Root, "fifo", tree.Root, "socket", tree.Exchange)))
	return earlier
}

// rawEntry is an entry of the data file without its checksums.
type rawEntry struct {
	record     fsrecord.Record
	key, value []byte
}

func entriesOf(t testing.TB, dir string) (entries []rawEntry) {
	log, err := fslog.Open(filepath.Join(dir, "fs.data"), fslog.Config{})
	must(t, err)
	defer log.Close()
	for scanner := log.Scan(superblock.Size, log.Size()); ; {
		err := scanner.Next(true)
		if errors.Is(err, io.EOF) {
			return entries
		}
		must(t, err)
		value, err := scanner.Stored()
		must(t, err)
		entries = append(entries, rawEntry{scanner.Record, scanner.Record.Append(nil), slices.Clone(value)})
	}
}

// forge writes a data file whose checksums are all right, whatever its entries say.
func forge(t testing.TB, dir string, entries []rawEntry) {
	header := frame.NewHeader(fslog.Role)
	id, raw := frame.FileID(header.Value(frame.VarFileID)), make([]byte, superblock.Size)
	for _, e := range entries {
		raw = id.AppendHead(raw, int64(len(raw)), e.key, int64(len(e.value)))
		raw = id.AppendSums(append(raw, e.value...), int64(len(raw)), e.value)
	}
	fslog.NoteSynced(header, int64(len(raw)), int64(len(entries)), 0)
	frame.SetAll(header, []frame.Variable{{Name: "HAVEAO", Value: 1}})
	copy(raw, header.Bytes())
	must(t, errors.Join(disk.MkdirAll(dir, 0o700), disk.ReplaceFile(filepath.Join(dir, "fs.data"), raw, 0o600)))
}

// FuzzOpen sets bytes of records, each named by three bytes of the input: entry,
// place and value. Nothing may panic or hang, and a repair must leave a store that works.
func FuzzOpen(f *testing.F) {
	store, dir := create(f, fsys.Options{AppendOnly: true, Compress: true})
	fillWithEverything(f, store)
	must(f, store.Close())
	sound := entriesOf(f, dir)
	f.Add([]byte{})
	random := rand.New(rand.NewPCG(1, 0))
	for range 300 {
		f.Add([]byte{byte(random.Uint32()), byte(random.Uint32()), byte(random.IntN(256) >> random.IntN(6))})
	}
	f.Fuzz(func(t *testing.T, edits []byte) {
		entries := slices.Clone(sound)
		for rest := edits; len(rest) >= 3; rest = rest[3:] {
			e := &entries[int(rest[0])%len(entries)]
			raw := slices.Concat(e.key, e.value)
			raw[int(rest[1])%min(len(raw), len(e.key)+16)] = rest[2]
			e.key, e.value = raw[:len(e.key)], raw[len(e.key):]
		}
		memory := crashdisk.New(crashdisk.Options{Map: true})
		defer memory.Close()
		dir := memory.Path("store")
		forge(t, dir, entries)
		if err := useEverything(t, dir); len(edits) == 0 {
			must(t, err)
		}
		_, err := fsys.Check(t.Context(), dir, maint.Options{Accurate: true})
		must(t, err)
		_, err = fsys.Repair(t.Context(), dir, maint.Options{})
		must(t, err)
		repaired, err := fsys.Open(dir, fsys.Options{})
		must(t, err)
		must(t, errors.Join(repaired.WriteFile("new", nil, 0o644), repaired.Close()))
	})
}

func useEverything(t *testing.T, dir string) error {
	store, err := fsys.Open(dir, fsys.Options{})
	if err != nil {
		return err
	}
	defer store.Close()
	buffer := make([]byte, 80_000)
	read := func(item fsys.Item) error {
		if !item.Attr().Mode.IsRegular() {
			return nil
		} else if _, err := item.ReadAt(buffer, 0); !errors.Is(err, io.EOF) {
			return err
		}
		return nil
	}
	_, listErr := describe(store)
	_, compactErr := store.Compact(t.Context(), maint.Options{To: dir + ".copy"})
	return errors.Join(listErr, compactErr, disk.RemoveAll(dir+".copy"),
		store.Scan(fsys.DataOrder, read), store.Scan(fsys.IndexOrder, read), store.Since(t.Context(), time.Time{}, read))
}
