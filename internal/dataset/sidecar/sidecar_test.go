package sidecar

import (
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/fault"
)

func sample() *Table {
	table := &Table{Header: Header{Generation: 7, Covered: 30, Unique: "level", Index: "level"}, Removed: []Removed{{Span{10, 10, 5}, Deleted}}}
	for i, level := range []string{"GRIB1,1", "GRIB1,100,500"} {
		table.Records = append(table.Records, Record{Span{int64(20 * i), 10, 1 << 63}, meta.Time(i) * 1500000, Identity{byte(i)}, 3, meta.Set{{Type: "level", Value: level}}})
	}
	table.Recount()
	return table
}

func loadIndex(path string) (*Table, error) {
	index, err := OpenIndex(path, sqlfile.Read)
	if err != nil {
		return nil, err
	}
	defer index.Close()
	return index.Load(query.Query{}, meta.Always)
}

func TestAFlippedBitIsDamageOrHarmless(t *testing.T) {
	d := crashdisk.New(crashdisk.Options{})
	defer d.Close()
	if err := BuildIndex(d.Path("index"), sample()); err != nil {
		t.Fatal(err)
	}
	index, _ := disk.ReadFile(d.Path("index"), 1<<20)
	metadata, _ := EncodeMetadata(sample())
	for _, tc := range []struct {
		sound []byte
		load  func(string) (*Table, error)
	}{{metadata, ReadMetadata}, {index, loadIndex}} {
		for at := -1; at < len(tc.sound); at++ {
			contents := slices.Clone(tc.sound)
			if at >= 0 && contents[at] == 0 && contents[max(0, at-1)] == 0 {
				continue // the unused middle of a page
			} else if at >= 0 {
				contents[at] ^= 1 << (at % 8)
			}
			if err := disk.ReplaceFile(d.Path("file"), contents, 0o600); err != nil {
				t.Fatal(err)
			}
			table, err := tc.load(d.Path("file"))
			if refused := at >= 0 && (errors.Is(err, fault.ErrDamaged) || errors.Is(err, fault.ErrNewer)); !refused && (err != nil || !reflect.DeepEqual(table.Records, sample().Records)) {
				t.Errorf("byte %d of %d: %+v, %v", at, len(contents), table, err)
			}
		}
	}
}

func FuzzMetadata(f *testing.F) {
	metadata, _ := EncodeMetadata(sample())
	f.Add(metadata[envelopeSize:])
	f.Fuzz(func(t *testing.T, body []byte) {
		d := crashdisk.New(crashdisk.Options{})
		defer d.Close()
		if err := disk.ReplaceFile(d.Path("file"), seal(append(envelope(metadataMagic), body...)), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := ReadMetadata(d.Path("file")); err != nil && !errors.Is(err, fault.ErrDamaged) {
			t.Error(err)
		}
	})
}
