package frame_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"

	"github.com/seqfs/seqfs/internal/frame"
)

const id = frame.FileID(0x0123456789ABCDEF)

func TestHeadRoundTrip(t *testing.T) {
	for _, keyLen := range []int{0, 1, 127, 128, frame.MaxKey} {
		for _, valueLen := range []int64{0, 127, 128, 1 << 32, 1 << 62} {
			key := bytes.Repeat([]byte("k"), keyLen)
			raw := id.AppendHead([]byte("before"), 1<<40, key, valueLen)[len("before"):]
			head, err := id.ParseHead(raw, 1<<40)
			if err != nil || !bytes.Equal(head.Key, key) || head.ValueLen != valueLen || head.Size != len(raw) ||
				head.Size-keyLen > frame.MaxPrefix || head.EntrySize() < valueLen {
				t.Errorf("key of %d, value of %d: %v", keyLen, valueLen, err)
			}
		}
	}
}

func TestHeadIsSoundOnlyInItsFileAndPlace(t *testing.T) {
	raw := id.AppendHead(nil, 4096, []byte("key"), 5)
	_, moved := id.ParseHead(raw, 4097)
	_, foreign := (id + 1).ParseHead(raw, 4096)
	if !errors.Is(moved, frame.ErrChecksum) || !errors.Is(foreign, frame.ErrChecksum) {
		t.Errorf("moved: %v; in another file: %v", moved, foreign)
	}
	if _, owner, _ := frame.ParseAnyHead(raw, 4096); owner != id {
		t.Errorf("recovered the id %#x", owner)
	}
}

func TestShortHeadAsksForMoreButNotTooMuch(t *testing.T) {
	raw := id.AppendHead(nil, 0, make([]byte, 200), 1<<20)
	for n := range raw {
		if head, err := id.ParseHead(raw[:n], 0); !errors.Is(err, frame.ErrShort) || head.Size <= n || head.Size > len(raw) {
			t.Errorf("%d of %d bytes: asks for %d, %v", n, len(raw), head.Size, err)
		}
	}
}

func TestFlippedHeadIsRefused(t *testing.T) {
	sound := id.AppendHead(nil, 4096, []byte("key"), 300)
	for at := range sound {
		for _, mask := range []byte{1, 2, 4, 8, 16, 32, 64, 128, 255} {
			raw := append(bytes.Clone(sound), make([]byte, 300)...)
			raw[at] ^= mask
			if _, err := id.ParseHead(raw, 4096); err == nil {
				t.Errorf("byte %d ^ %#x went unnoticed", at, mask)
			}
		}
	}
}

func TestVerifyStopsAtTheFirstUnsoundBlock(t *testing.T) {
	group := make([]byte, 2*frame.BlockSize+1)
	sums := id.AppendSums(nil, 77, group)
	if got := id.Verify(group, 77, sums); got != len(group) || frame.StoredSize(int64(len(group))) != int64(len(group)+len(sums)) {
		t.Errorf("%d bytes are sound, with %d of checksums", got, len(sums))
	}
	if got := id.Verify(group, 77, sums[:frame.SumSize]); got != frame.BlockSize {
		t.Errorf("%d bytes are sound with one checksum", got)
	}
	if group[frame.BlockSize] = 1; id.Verify(group, 77, sums) != frame.BlockSize {
		t.Error("damage in the second block went unnoticed")
	}
}

func TestNewHeader(t *testing.T) {
	one, two := frame.NewHeader("FSYSIDX"), frame.NewHeader("")
	if one.Value(frame.VarFileID) == two.Value(frame.VarFileID) ||
		uint64(one.Value(frame.VarPurpose)) != binary.BigEndian.Uint64([]byte("FSYSIDX\x00")) {
		t.Errorf("headers %v and %v", one, two)
	}
}

func FuzzParseAnyHead(f *testing.F) {
	f.Add(id.AppendHead(nil, 4096, []byte("key"), 5), int64(4096))
	f.Add(append([]byte{frame.Deleted}, bytes.Repeat([]byte{0xFF}, 30)...), int64(0))
	f.Fuzz(func(t *testing.T, raw []byte, offset int64) {
		head, owner, err := frame.ParseAnyHead(raw, offset)
		if errors.Is(err, frame.ErrShort) && (head.Size <= len(raw) || head.Size > frame.MaxKey+32) {
			t.Errorf("with %d bytes it asks for %d", len(raw), head.Size)
		} else if err != nil {
			return
		}
		if _, err := owner.ParseHead(raw[:head.Size], offset); err != nil || head.EntrySize() < head.ValueLen {
			t.Errorf("head %+v: %v", head, err)
		}
	})
}
