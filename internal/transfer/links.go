package transfer

import (
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"os"
)

const (
	linkBuckets    = 1 << 20
	linkHeaderSize = 28
	linkMemory     = 4 << 20
)

// linkTable remembers the first path of each file that has several. It is a
// chained hash table whose chains are a log, which moves to a temporary file as
// it grows. A record is: the position of the next in its chain plus one (8 bytes),
// the identity (16), the path's length (4), the path.
type linkTable struct {
	seed    maphash.Seed
	heads   []int64
	recent  []byte
	spilled int64
	file    *os.File
}

func (t *linkTable) add(key identity, path string) error {
	if t.heads == nil {
		t.seed, t.heads = maphash.MakeSeed(), make([]int64, linkBuckets)
	}
	head, position := t.head(key), t.spilled+int64(len(t.recent))
	for _, field := range []uint64{uint64(*head), key.device, key.inode} {
		t.recent = binary.LittleEndian.AppendUint64(t.recent, field)
	}
	t.recent = append(binary.LittleEndian.AppendUint32(t.recent, uint32(len(path))), path...)
	*head = position + 1
	if len(t.recent) < linkMemory {
		return nil
	}
	if err := t.spill(); err != nil {
		return fmt.Errorf("keeping track of hard links: %w; set TMPDIR to a directory with room", err)
	}
	return nil
}

func (t *linkTable) head(key identity) *int64 {
	return &t.heads[maphash.Comparable(t.seed, key)%linkBuckets]
}

func (t *linkTable) spill() (err error) {
	if t.file == nil {
		if t.file, err = os.CreateTemp("", "seqfs-links-"); err != nil {
			return err
		}
		if err := os.Remove(t.file.Name()); err != nil {
			return err
		}
	}
	if _, err := t.file.WriteAt(t.recent, t.spilled); err != nil {
		return err
	}
	t.spilled, t.recent = t.spilled+int64(len(t.recent)), t.recent[:0]
	return nil
}

// find returns "" for a file that has not been added.
func (t *linkTable) find(key identity) (string, error) {
	if t.heads == nil {
		return "", nil
	}
	var header [linkHeaderSize]byte
	for next := *t.head(key); next != 0; next = int64(binary.LittleEndian.Uint64(header[:])) {
		if err := t.read(header[:], next-1); err != nil {
			return "", err
		}
		if (identity{binary.LittleEndian.Uint64(header[8:]), binary.LittleEndian.Uint64(header[16:])}) == key {
			path := make([]byte, binary.LittleEndian.Uint32(header[24:]))
			err := t.read(path, next-1+linkHeaderSize)
			return string(path), err
		}
	}
	return "", nil
}

func (t *linkTable) read(p []byte, position int64) error {
	if position >= t.spilled {
		copy(p, t.recent[position-t.spilled:])
		return nil
	}
	_, err := t.file.ReadAt(p, position)
	return err
}

func (t *linkTable) close() {
	if t.file != nil {
		t.file.Close()
	}
}
