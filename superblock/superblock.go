// Package superblock reads and writes the header that seqfs's container files
// share: a list of named integers, to which users may add their own.
//
// The header is [Size] bytes: two slots of 2048, written in turn, so that a torn
// write leaves the other whole. Integers are big-endian. A slot is:
//
//	offset  size  field
//	0       8     magic, "#!SEQFS\n"
//	8       16*N  variables, SBSIZE first: a name padded with NULs, then an int64
//	...           zeros
//	2032    8     generation; the sound slot with the higher one counts
//	2040    8     xxhash64 of the 2040 bytes before it
package superblock

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/fault"
)

// Size is the length of the header in bytes.
const Size = 4096

const (
	magic        = "#!SEQFS\n"
	nameSize     = 8
	variableSize = 16
	slotSize     = Size / 2
	generationAt = slotSize - 16
	checksumAt   = slotSize - 8
	maxVariables = (generationAt - len(magic)) / variableSize
)

// The variables that every file has.
const (
	VarSize    = "SBSIZE"
	VarFormat  = "FORMAT"
	VarVersion = "VERSION"
)

// Format is the kind of a container file.
type Format int64

// The values of FORMAT.
const (
	Kvseq     Format = 0x10
	Hindex    Format = 0x20
	FsysIndex Format = 0x30
	FsysRun   Format = 0x31

	SortedTable Format = 0x40
	SortedDelta Format = 0x41
	SortedIndex Format = 0x42
	SortedBloom Format = 0x43
)

type variable struct {
	name  string
	value int64
}

// Block is a header in memory. Use it from one goroutine at a time.
type Block struct {
	variables  []variable
	generation uint64
	degraded   bool
}

// New returns the header of a new file.
func New(format Format, version int64) *Block {
	return &Block{variables: []variable{{VarSize, Size}, {VarFormat, int64(format)}, {VarVersion, version}}}
}

// Get returns a variable's value, and whether it is set.
func (b *Block) Get(name string) (int64, bool) {
	if i := b.find(name); i >= 0 {
		return b.variables[i].value, true
	}
	return 0, false
}

// Value returns a variable's value, or 0 if it is not set.
func (b *Block) Value(name string) int64 {
	value, _ := b.Get(name)
	return value
}

// Set adds or changes a variable. A name is 1 to 8 printable ASCII characters
// other than space and "=", and a header has room for 126 variables.
func (b *Block) Set(name string, value int64) error {
	if i := b.find(name); i >= 0 {
		b.variables[i].value = value
		return nil
	}
	if !validName(name) {
		return fmt.Errorf("%q cannot name a variable: use 1 to %d ASCII letters, digits or signs", name, nameSize)
	}
	if len(b.variables) == maxVariables {
		return fmt.Errorf("no room for variable %s: a superblock holds %d", name, maxVariables)
	}
	b.variables = append(b.variables, variable{name, value})
	return nil
}

// All yields the variables in their stored order.
func (b *Block) All() iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		for _, v := range b.variables {
			if !yield(v.name, v.value) {
				return
			}
		}
	}
}

// Degraded reports whether one of the two slots was unsound when the header was
// read. The next [Block.Write] mends it.
func (b *Block) Degraded() bool { return b.degraded }

// Expect refuses a header of another format, or of a version above newest.
func (b *Block) Expect(path string, format Format, newest int64) error {
	if found := b.Value(VarFormat); found != int64(format) {
		return fmt.Errorf("%s: FORMAT is %#x where %#x is needed: %w; see what it is with: fct superblock %s",
			path, found, int64(format), fault.ErrForeign, path)
	}
	if version := b.Value(VarVersion); version > newest {
		return fault.Newer(path, version, newest)
	} else if version < 1 {
		return &fault.Damage{Path: path, Cause: fmt.Sprintf("VERSION is %d", version)}
	}
	return nil
}

// Bytes returns the whole header with both slots filled, for a new file.
func (b *Block) Bytes() []byte {
	return append(b.slot(b.generation), b.slot(b.generation)...)
}

// Write stores the header in the slot that is not the current one. Sync the file
// between two writes, or a crash could tear both slots.
func (b *Block) Write(file io.WriterAt) error {
	next := b.generation + 1
	if _, err := file.WriteAt(b.slot(next), int64(next%2)*slotSize); err != nil {
		return err
	}
	b.generation, b.degraded = next, false
	return nil
}

// Read returns the header of a file. path serves only to name it in errors.
func Read(file io.ReaderAt, path string) (*Block, error) {
	raw := make([]byte, Size)
	n, err := file.ReadAt(raw, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	first, second := decodeSlot(raw[:slotSize]), decodeSlot(raw[slotSize:])
	switch {
	case !bytes.HasPrefix(raw, []byte(magic)) && !bytes.HasPrefix(raw[slotSize:], []byte(magic)):
		return nil, fmt.Errorf("%s has no superblock: %w", path, fault.ErrForeign)
	case n < Size:
		return nil, &fault.Damage{Path: path, Offset: int64(n), Cause: "the file ends inside its superblock"}
	case first == nil && second == nil:
		return nil, &fault.Damage{Path: path, Cause: "both copies of the superblock fail their checksum"}
	}
	current, slot := first, uint64(0)
	if first == nil || second != nil && second.generation > first.generation {
		current, slot = second, 1
	}
	current.degraded = first == nil || second == nil
	// A new file has one generation in both slots; the next write must spare this one.
	if current.generation%2 != slot {
		current.generation++
	}
	return current, nil
}

func (b *Block) find(name string) int {
	return slices.IndexFunc(b.variables, func(v variable) bool { return v.name == name })
}

func validName(name string) bool {
	return name != "" && len(name) <= nameSize &&
		!strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == '=' })
}

func (b *Block) slot(generation uint64) []byte {
	raw := make([]byte, slotSize)
	rest := raw[copy(raw, magic):]
	for _, v := range b.variables {
		copy(rest, v.name)
		binary.BigEndian.PutUint64(rest[nameSize:], uint64(v.value))
		rest = rest[variableSize:]
	}
	binary.BigEndian.PutUint64(raw[generationAt:], generation)
	binary.BigEndian.PutUint64(raw[checksumAt:], xxhash.Sum64(raw[:checksumAt]))
	return raw
}

func decodeSlot(raw []byte) *Block {
	if !bytes.HasPrefix(raw, []byte(magic)) || binary.BigEndian.Uint64(raw[checksumAt:]) != xxhash.Sum64(raw[:checksumAt]) {
		return nil
	}
	block := &Block{generation: binary.BigEndian.Uint64(raw[generationAt:])}
	for rest := raw[len(magic):generationAt]; len(rest) >= variableSize && rest[0] != 0; rest = rest[variableSize:] {
		name := strings.TrimRight(string(rest[:nameSize]), "\x00")
		if block.Set(name, int64(binary.BigEndian.Uint64(rest[nameSize:]))) != nil {
			return nil
		}
	}
	return block
}
