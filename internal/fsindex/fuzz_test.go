package fsindex

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// FuzzRun changes a run's body and one of its variables, and then mends the
// checksums, which would otherwise stop every input before the decoders.
func FuzzRun(f *testing.F) {
	m := newModel(f, 5)
	m.change(900)
	m.finish()
	original := m.index.runs[0]
	sound, fields := slices.Clone(original.whole[:original.sumsAt]), original.fields()
	f.Add(uint16(0), []byte{}, uint8(0), int64(0))
	for field := range fields {
		f.Add(uint16(0), []byte{}, uint8(field), int64(m.number())*int64(1-2*m.IntN(2)))
	}
	for _, fences := range original.fencesAt {
		for _, at := range []int64{0, 16, 23, 40, 47} {
			f.Add(uint16(fences+at-superblock.Size), []byte{0xFF}, uint8(0), int64(0))
		}
	}
	for at := range blockHeader {
		f.Add(uint16(at), []byte{byte(m.number())}, uint8(0), int64(0))
	}
	config, name := newConfig(f), runName(original.id)
	f.Fuzz(func(t *testing.T, at uint16, patch []byte, field uint8, change int64) {
		raw := slices.Clone(sound)
		body := raw[superblock.Size:]
		copy(body[int(at)%len(body):], patch)
		header, err := superblock.Read(bytes.NewReader(raw), name)
		must(t, err)
		variable := fields[int(field)%len(fields)].name
		must(t, header.Set(variable, header.Value(variable)+change))
		copy(raw, header.Bytes())
		for page := superblock.Size; page < len(sound); page += pageSize {
			raw = binary.BigEndian.AppendUint64(raw, original.id.Sum(raw[page:min(page+pageSize, len(sound))], int64(page)))
		}
		must(t, os.WriteFile(filepath.Join(config.Dir, RunsName, name), raw, 0o600))

		x, err := Open(config, &Manifest{runs: []frame.FileID{original.id}}, everyRun)
		if err == nil {
			defer x.Close()
			err = readEverything(x, m.used)
		}
		if err != nil && (!errors.Is(err, fault.ErrDamaged) || len(patch) == 0 && change == 0) {
			t.Fatal(err)
		}
	})
}

func readEverything(x *Index, keys [TableCount][]Key) (failure error) {
	var cursor Cursor
	for table := range TableCount {
		wanted := slices.Clone(keys[table])
		for x.Seek(&cursor, table, Key{}, MaxKey); cursor.Next(); {
			wanted = append(wanted, cursor.Key)
		}
		failure = errors.Join(failure, cursor.Err())
		for _, key := range wanted {
			if _, err := get(x, table, key); err != nil {
				failure = err
			}
		}
	}
	return failure
}

// FuzzManifest gives the list of runs a sound superblock and, if asked, a sound checksum.
func FuzzManifest(f *testing.F) {
	f.Add([]byte("12345678"), int64(1), true)
	f.Add([]byte("12345678abcdefgh"), int64(1), false)
	f.Add([]byte("1234567"), int64(0), true)
	f.Add([]byte{}, int64(0), true)
	f.Add([]byte{}, int64(-1), false)
	f.Add([]byte("12345678"), int64(1<<61+1), true)
	config := newConfig(f)
	f.Fuzz(func(t *testing.T, ids []byte, count int64, withSum bool) {
		header := superblock.New(superblock.FsysIndex, Version)
		must(t, header.Set(varRuns, count))
		raw := append(header.Bytes(), ids...)
		if withSum {
			raw = binary.BigEndian.AppendUint64(raw, frame.FileID(0).Sum(ids, superblock.Size))
		}
		must(t, os.WriteFile(filepath.Join(config.Dir, ManifestName), raw, 0o600))
		manifest, err := ReadManifest(config.Dir)
		if sound := withSum && len(ids)%8 == 0 && int64(len(ids)/8) == count && len(raw) <= maxManifest; !sound {
			if !Unusable(err) {
				t.Fatalf("got %v, want damage", err)
			}
		} else if err != nil || int64(len(manifest.RunNames())) != count {
			t.Fatalf("got %+v, %v; want %d runs", manifest, err, count)
		}
	})
}
