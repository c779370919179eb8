package fsys_test

import (
	"errors"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"syscall"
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
)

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

// withstand holds a forged store to this: nothing panics or hangs, and a repair leaves it sound.
func withstand(t *testing.T, entries []rawEntry) (before error) {
	memory := crashdisk.New(crashdisk.Options{Map: true})
	defer memory.Close()
	dir := memory.Path("store")
	forge(t, dir, entries)
	before = useEverything(t, dir)
	_, err := fsys.Check(t.Context(), dir, maint.Options{Accurate: true})
	must(t, err)
	_, err = fsys.Repair(t.Context(), dir, maint.Options{})
	must(t, err)
	checkClean(t, dir)
	must(t, useEverything(t, dir))
	return before
}

// varied is a frozen store's entries, without the plain files at its end.
func varied(t testing.TB, variant string) []rawEntry {
	entries := entriesOf(t, frozenStore(variant))
	return entries[:len(entries)-70]
}

// FuzzOpen sets bytes of records, each named by three bytes of the input: entry, place and value.
func FuzzOpen(f *testing.F) {
	sound := map[bool][]rawEntry{true: varied(f, "append"), false: varied(f, "zstd")}
	f.Add(true, []byte{})
	f.Add(false, []byte{})
	random := rand.New(rand.NewPCG(1, 0))
	for i := range 150 {
		f.Add(i%2 == 0, []byte{byte(random.Uint32()), byte(random.Uint32()), byte(random.IntN(256) >> random.IntN(6))})
	}
	f.Fuzz(func(t *testing.T, stamped bool, edits []byte) {
		entries := slices.Clone(sound[stamped])
		for rest := edits; len(rest) >= 3; rest = rest[3:] {
			e := &entries[int(rest[0])%len(entries)]
			raw := slices.Concat(e.key, e.value)
			raw[int(rest[1])%min(len(raw), len(e.key)+16)] = rest[2]
			e.key, e.value = raw[:len(e.key)], raw[len(e.key):]
		}
		if err := withstand(t, entries); len(edits) == 0 {
			must(t, err)
		}
	})
}

func TestRecordsThatContradictTheRest(t *testing.T) {
	const root, old, file = 1, 2, 3 // in the frozen store; "old" has the serial 2
	directory := func(id uint64) fsrecord.Inode { return fsrecord.Inode{ID: id, Mode: syscall.S_IFDIR, Links: 2} }
	for name, record := range map[string]fsrecord.Record{
		"the root is a file":    {Inode: fsrecord.Inode{ID: root, Mode: syscall.S_IFREG, Links: 1}},
		"a directory is a file": {Inode: fsrecord.Inode{ID: old, Mode: syscall.S_IFREG, Links: 1}},
		"a file is a directory": {Inode: directory(file)},
		"the totals are wrong":  {Inode: directory(old), Change: fsrecord.Weight{Size: 5}},
		"a directory holds itself": {
			Flags: fsrecord.HasLink, Inode: directory(old), Link: fsrecord.Name{Dir: old, Serial: 2, Name: []byte("loop")},
		},
		"a name is dropped from the wrong file": {
			Flags: fsrecord.HasUnlink, Inode: directory(99), Unlink: fsrecord.Name{Dir: root, Serial: 2, Name: []byte("old")},
		},
	} {
		t.Run(name, func(t *testing.T) {
			if withstand(t, append(varied(t, "zstd"), rawEntry{key: record.Append(nil)})) == nil {
				t.Error("nothing noticed before the repair")
			}
		})
	}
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
