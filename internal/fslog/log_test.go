package fslog

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/superblock"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type entry struct {
	id     uint64
	offset int64
	value  []byte
}

// fill appends an entry for each length, and leaves the last ones in the buffers.
func fill(t testing.TB, config Config, lengths ...int) (log *Log, entries []entry) {
	log, err := Create(filepath.Join(t.TempDir(), "fs.data"), frame.NewHeader(Role), config)
	must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	noise := rand.NewChaCha8([32]byte{})
	for i, length := range lengths {
		e := entry{id: uint64(i + 1), value: make([]byte, length)}
		_, _ = noise.Read(e.value)
		record := fsrecord.Record{Inode: fsrecord.Inode{ID: e.id, Mode: syscall.S_IFREG}}
		must(t, log.Reserve(MaxEntrySize(length), false))
		e.offset, _ = log.Append(record.Append(nil), e.value, NoGuard)
		entries = append(entries, e)
	}
	return log, entries
}

func TestEntriesReadBackFromBuffersMappingAndFile(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	lengths := []int{0, 1, frame.BlockSize - 1, frame.BlockSize, frame.BlockSize + 1, fsrecord.MaxValue, longRead, scanWindow}
	for range 200 {
		lengths = append(lengths, random.IntN(scanWindow)>>random.IntN(16))
	}
	for _, config := range []Config{{Access: Once}, {Access: Repeated}, {Access: Forward}, {Access: Repeated, NoCache: true}} {
		config.Writable = true
		log, entries := fill(t, config, lengths...)
		readAll := func() {
			for _, e := range entries {
				var record fsrecord.Record
				value, err := log.Record(e.offset, &record)
				must(t, err)
				skip := random.IntN(len(e.value) + 1)
				whole, part := make([]byte, value.Length), make([]byte, random.IntN(len(e.value)-skip+1))
				must(t, errors.Join(log.ReadValue(value, 0, whole), log.ReadValue(value, int64(skip), part)))
				if record.ID != e.id || !bytes.Equal(whole, e.value) || !bytes.HasPrefix(e.value[skip:], part) {
					t.Fatalf("entry %d reads wrong, whole or %d bytes from %d", e.id, len(part), skip)
				}
			}
		}
		readAll()
		must(t, log.Flush(NoGuard))
		readAll()
		scanner := log.Scan(superblock.Size, log.End())
		for _, e := range entries {
			must(t, scanner.Next(true))
			if value, err := scanner.Stored(); err != nil || scanner.Offset != e.offset || !bytes.Equal(value, e.value) {
				t.Fatalf("entry %d scans wrong, at %d: %v", e.id, scanner.Offset, err)
			}
		}
		if err := scanner.Next(true); !errors.Is(err, io.EOF) {
			t.Errorf("past the last entry: got %v, want EOF", err)
		}
	}
}

// FuzzScan overwrites and cuts a log. The scanner must find every entry that was
// left alone, and no other value than was written.
func FuzzScan(f *testing.F) {
	log, entries := fill(f, Config{Writable: true}, 0, 10, 300, frame.BlockSize+1, 0, 7, 50)
	must(f, log.Flush(NoGuard))
	sound, err := os.ReadFile(log.File().Path())
	must(f, err)
	f.Add(uint16(0), []byte{}, uint16(0))
	f.Add(uint16(40), make([]byte, 512), uint16(9))
	f.Add(uint16(500), sound[superblock.Size:][:200], uint16(0))
	for _, e := range entries {
		at := uint16(e.offset - superblock.Size)
		f.Add(at, []byte{frame.Deleted}, at)
		f.Add(at+9, bytes.Repeat([]byte{0xFF}, 12), uint16(0))
		f.Add(at+30, bytes.Repeat([]byte{frame.Live}, 12), uint16(1))
	}
	path := filepath.Join(f.TempDir(), "fs.data")
	f.Fuzz(func(t *testing.T, at uint16, patch []byte, cut uint16) {
		raw, body := slices.Clone(sound), len(sound)-superblock.Size
		copy(raw[superblock.Size+int(at)%body:], patch)
		raw = raw[:len(raw)-int(cut)%body]
		must(t, os.WriteFile(path, raw, 0o600))
		damaged, err := Open(path, Config{})
		must(t, err)
		defer damaged.Close()
		found := scanPastDamage(t, damaged)
		for _, e := range entries {
			var record fsrecord.Record
			value, err := log.Record(e.offset, &record)
			must(t, err)
			intact := value.End() <= int64(len(raw)) && bytes.Equal(raw[e.offset:value.End()], sound[e.offset:value.End()])
			if got, ok := found[e.offset]; ok != intact || ok && !bytes.Equal(got, e.value) {
				t.Errorf("entry %d: found %v, intact %v", e.id, ok, intact)
			}
			delete(found, e.offset)
		}
		if len(found) > 0 {
			t.Errorf("%d entries were never written", len(found))
		}
	})
}

func scanPastDamage(t *testing.T, log *Log) map[int64][]byte {
	found := map[int64][]byte{}
	for scanner := log.Scan(superblock.Size, log.Size()); ; {
		switch err := scanner.Next(true); {
		case errors.Is(err, io.EOF):
			return found
		case errors.Is(err, fault.ErrDamaged):
			_, err = scanner.Skip()
			must(t, err)
		default:
			must(t, err)
			if value, err := scanner.Stored(); err == nil {
				found[scanner.Offset] = slices.Clone(value)
			}
		}
	}
}
