package arkimet

import (
	"encoding/binary"
	"slices"
	"testing"
)

func bundle(signature string, payload ...byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte(signature+"\x00\x00"), uint32(len(payload))), payload...)
}

// record is the origin GRIB1,200,0,101 at 2007-07-08 13:00, in 100 bytes at an offset.
func record(offset byte) []byte {
	when := binary.BigEndian.AppendUint64(nil, 2007<<26|7<<22|8<<17|13<<12)[3:]
	return slices.Concat([]byte{1, 4, 1, 200, 0, 101, 5, 6, 1}, when, []byte{7, 10, 1, 4, 'g', 'r', 'i', 'b', 1, 'f', offset, 100})
}

// packed is a group of one run of literals.
func packed(plain []byte) []byte {
	return bundle("MG", slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(plain))), []byte{byte(17 + len(plain))}, plain, []byte{0x11, 0, 0})...)
}

var sound = slices.Concat(bundle("MD", record(100)...), []byte{0, 0}, bundle("!D", record(50)...), packed(bundle("MD", record(0)...)))

func TestBundles(t *testing.T) {
	table, err := decodeMetadata(sound)
	if err != nil || len(table.Records) != 2 {
		t.Fatalf("%+v, %v", table, err)
	}
	if got := table.Records[1]; got.Offset != 100 || got.Size != 100 || got.Time.String() != "2007-07-08 13:00:00" || got.Items.Get("origin") != "GRIB1,200,0,101" {
		t.Errorf("got %+v", got)
	}
	for _, bad := range [][]byte{sound[:len(sound)-1], bundle("MD", record(0)[:6]...), bundle("XX"), packed(packed(sound[:20]))} {
		if table, err := decodeMetadata(bad); err == nil {
			t.Errorf("%q reads as %+v", bad, table)
		}
	}
}

func FuzzMetadata(f *testing.F) {
	f.Add(sound)
	f.Fuzz(func(t *testing.T, contents []byte) {
		if table, err := decodeMetadata(contents); err == nil {
			for _, record := range table.Records {
				if record.Offset < 0 || record.Size < 0 || record.Offset+record.Size < 0 {
					t.Errorf("accepted %+v", record)
				}
			}
		}
	})
}
