package superblock_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/superblock"
)

type memory []byte

func (m memory) WriteAt(p []byte, offset int64) (int, error) { return copy(m[offset:], p), nil }

func (m memory) read() (*superblock.Block, error) { return superblock.Read(bytes.NewReader(m), "file") }

func Example() {
	header := superblock.New(superblock.Kvseq, 1)
	if err := header.Set("BATCH", 42); err != nil {
		panic(err)
	}
	read, err := superblock.Read(bytes.NewReader(header.Bytes()), "example")
	if err != nil {
		panic(err)
	}
	for name, value := range read.All() {
		fmt.Println(name, value)
	}
	// Output:
	// SBSIZE 4096
	// FORMAT 16
	// VERSION 1
	// BATCH 42
}

func TestLayout(t *testing.T) {
	raw := superblock.New(superblock.Hindex, 1).Bytes()
	want := "#!SEQFS\nSBSIZE\x00\x00\x00\x00\x00\x00\x00\x00\x10\x00FORMAT\x00\x00\x00\x00\x00\x00\x00\x00\x00\x20"
	if len(raw) != superblock.Size || !bytes.HasPrefix(raw, []byte(want)) || !bytes.Equal(raw[:2048], raw[2048:]) {
		t.Errorf("the header starts %q", raw[:len(want)])
	}
}

func TestSetRefusesBadNamesAndOverflow(t *testing.T) {
	header := superblock.New(superblock.Kvseq, 1)
	for _, name := range []string{"", "NINECHARS", "A B", "A=B", "é", "A\x00"} {
		if header.Set(name, 1) == nil {
			t.Errorf("the name %q was accepted", name)
		}
	}
	added := 0
	for header.Set(fmt.Sprintf("V%07d", added), -int64(added)) == nil {
		added++
	}
	read, err := memory(header.Bytes()).read()
	if added != 126-3 || err != nil || !maps.Equal(maps.Collect(read.All()), maps.Collect(header.All())) {
		t.Errorf("%d variables were added, and read back with error %v", added, err)
	}
}

func TestTornWriteLosesNothing(t *testing.T) {
	file := memory(superblock.New(superblock.Kvseq, 1).Bytes())
	for round := int64(1); round <= 4; round++ {
		header, _ := file.read()
		before := slices.Clone(file)
		if err := errors.Join(header.Set("N", round), header.Write(file)); err != nil {
			t.Fatal(err)
		}
		for arrived := range 256 {
			torn := slices.Clone(before)
			for sector := range 8 {
				if arrived>>sector&1 == 1 {
					copy(torn[sector*512:][:512], file[sector*512:])
				}
			}
			read, err := torn.read()
			if err != nil || read.Value("N") != round && (read.Value("N") != round-1 || arrived == 255) {
				t.Fatalf("round %d, sectors %08b: %v, %v", round, arrived, read, err)
			}
		}
	}
}

func TestWriteAfterAFlippedByteSparesTheSoundSlot(t *testing.T) {
	for at := range superblock.Size {
		file := memory(superblock.New(superblock.Kvseq, 1).Bytes())
		file[at] ^= 0x40
		header, err := file.read()
		if err != nil || !header.Degraded() || header.Value(superblock.VarFormat) != 0x10 {
			t.Fatalf("byte %d: %v, %v", at, header, err)
		}
		_ = header.Write(file)
		if header, err = file.read(); err != nil || header.Degraded() {
			t.Fatalf("byte %d was not mended: %v", at, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	sound := func(format superblock.Format, version int64) memory { return superblock.New(format, version).Bytes() }
	wrecked := sound(superblock.Kvseq, 1)
	wrecked[100], wrecked[2148] = 1, 1
	for name, c := range map[string]struct {
		file memory
		want error
	}{
		"empty": {nil, fault.ErrForeign}, "zeros": {make(memory, 5000), fault.ErrForeign},
		"short": {sound(superblock.Kvseq, 1)[:3000], fault.ErrDamaged}, "both slots": {wrecked, fault.ErrDamaged},
		"format": {sound(superblock.Hindex, 1), fault.ErrForeign}, "newer": {sound(superblock.Kvseq, 2), fault.ErrNewer},
		"version 0": {sound(superblock.Kvseq, 0), fault.ErrDamaged},
	} {
		header, err := c.file.read()
		if err == nil {
			err = header.Expect("file", superblock.Kvseq, 1)
		}
		if !errors.Is(err, c.want) {
			t.Errorf("%s: error = %v, want %v", name, err, c.want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(superblock.New(superblock.Kvseq, 1).Bytes()[:64])
	f.Add([]byte("#!SEQFS\nA B"))
	f.Fuzz(func(t *testing.T, start []byte) {
		file := make(memory, superblock.Size)
		copy(file, start)
		binary.BigEndian.PutUint64(file[2040:], xxhash.Sum64(file[:2040])) // lets the fuzzer past the checksum
		header, err := file.read()
		if err != nil {
			return
		}
		again, err := memory(header.Bytes()).read()
		if err != nil || !maps.Equal(maps.Collect(again.All()), maps.Collect(header.All())) {
			t.Errorf("the header does not read back: %v", err)
		}
	})
}
