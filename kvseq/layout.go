package kvseq

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io/fs"
	"math/bits"
	"strconv"
	"strings"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// MaxKey is the length of the longest key, in bytes.
const MaxKey = frame.MaxKey

// Repr says how a file stores its keys or its values. Its number is that of the
// superblock's KEYREPR or VALREPR.
type Repr int64

// The representations that need no size.
const (
	// Variable takes strings of any length.
	Variable Repr = 0
	// Short takes up to 255 bytes, behind a length field of one byte.
	Short Repr = 1
)

const (
	invalidRepr      Repr = -1
	preallocatedBase Repr = 0x100
	fixedBase        Repr = 0x1_0000_0000

	maxShort     = 255
	maxFixed     = 1<<31 - 1
	maxValue     = 1 << 62
	maxAlign     = superblock.Size
	maxIncrement = 1 << 40
)

// Fixed takes strings of exactly n bytes, and stores no length.
func Fixed(n int) Repr {
	if n < 0 || n > maxFixed {
		return invalidRepr
	}
	return fixedBase + Repr(n)
}

// Preallocated takes strings of up to n bytes, 255 at most, that can be changed in place.
func Preallocated(n int) Repr {
	if n < 1 || n > maxShort {
		return invalidRepr
	}
	return preallocatedBase + Repr(n)
}

// ParseRepr reads what [Repr.String] prints.
func ParseRepr(text string) (Repr, error) {
	kind, size, sized := strings.Cut(strings.ToLower(text), ":")
	n, err := strconv.Atoi(size)
	repr := invalidRepr
	switch {
	case kind == "variable" && !sized:
		repr = Variable
	case kind == "short" && !sized:
		repr = Short
	case kind == "fixed" && err == nil:
		repr = Fixed(n)
	case kind == "preallocated" && err == nil:
		repr = Preallocated(n)
	}
	if repr == invalidRepr {
		return 0, fmt.Errorf("%q is no representation; use variable, short, fixed:N, or preallocated:N with N from 1 to 255", text)
	}
	return repr, nil
}

// String returns "variable", "short", "fixed:N" or "preallocated:N".
func (r Repr) String() string {
	switch {
	case r == Variable:
		return "variable"
	case r == Short:
		return "short"
	case r.fixed():
		return fmt.Sprintf("fixed:%d", r.limit())
	case r.preallocated():
		return fmt.Sprintf("preallocated:%d", r.limit())
	}
	return "invalid"
}

func (r Repr) fixed() bool        { return r >= fixedBase && r <= fixedBase+maxFixed }
func (r Repr) preallocated() bool { return r > preallocatedBase && r <= preallocatedBase+maxShort }
func (r Repr) valid() bool        { return r == Variable || r == Short || r.fixed() || r.preallocated() }

// limit is the length of the longest string.
func (r Repr) limit() int64 {
	switch {
	case r == Short:
		return maxShort
	case r.fixed():
		return int64(r - fixedBase)
	case r.preallocated():
		return int64(r - preallocatedBase)
	}
	return maxValue
}

// fits explains why a key or a value of n bytes cannot be stored, if it cannot.
func (r Repr) fits(what string, n, limit int64) error {
	if r.fixed() && n != r.limit() {
		return fmt.Errorf("a %s must be exactly %d bytes in this file: %w", what, r.limit(), ErrSize)
	} else if limit = min(limit, r.limit()); n > limit {
		return fmt.Errorf("a %s can be at most %d bytes in this file: %w", what, limit, ErrSize)
	}
	return nil
}

// Layout is the variant of a file, fixed when it is made. The zero Layout takes
// keys and values of any length, packed, with no delete flag.
type Layout struct {
	Key, Value Repr
	// DeleteFlag lets entries be marked as deleted.
	DeleteFlag bool
	// Align is a power of two up to 4096, of which every pointer is a multiple; 0 means 1.
	Align int64
	// Increment is the step in which disk space is reserved; 0 means 4 MiB.
	Increment int64
	// Purpose names the file's role, in up to 8 ASCII characters. Those that start
	// with "FSYS" belong to file systems.
	Purpose string
}

// Validate explains what is wrong with a layout, if anything is.
func (l Layout) Validate() error {
	var wrong string
	switch l = l.withDefaults(); {
	case !l.Key.valid() || !l.Value.valid():
		wrong = "unknown representation of keys or values"
	case l.Key.fixed() && l.Key.limit() > MaxKey:
		wrong = fmt.Sprintf("a key can be at most %d bytes", MaxKey)
	case l.Align < 1 || l.Align > maxAlign || bits.OnesCount64(uint64(l.Align)) != 1:
		wrong = fmt.Sprintf("the alignment must be a power of two up to %d, not %d", maxAlign, l.Align)
	case l.Increment < 1 || l.Increment > maxIncrement:
		wrong = fmt.Sprintf("the increment must be from 1 byte to 1 TiB, not %d", l.Increment)
	case len(l.Purpose) > 8 || strings.ContainsFunc(l.Purpose, func(r rune) bool { return r <= ' ' || r > '~' }):
		wrong = fmt.Sprintf("the purpose must be at most 8 ASCII letters, digits or signs, not %q", l.Purpose)
	default:
		return nil
	}
	return fmt.Errorf("%s: %w", wrong, fs.ErrInvalid)
}

func (l Layout) withDefaults() Layout {
	l.Align, l.Increment = cmp.Or(l.Align, 1), cmp.Or(l.Increment, frame.DefaultIncrement)
	return l
}

func (l Layout) ofFileSystem() bool { return strings.HasPrefix(l.Purpose, "FSYS") }

func (l Layout) aligned(offset int64) int64 { return (offset + l.Align - 1) &^ (l.Align - 1) }

// The superblock variables that plain kvseq files have beside those of package frame.
const (
	varSyncEntries = "SYNCENTS"
	varSyncLive    = "SYNCAENT"
	varEdits       = container.VarEdits
	varKeyEdits    = "KEYEDITS"
)

func (l Layout) newHeader() *superblock.Block {
	l = l.withDefaults()
	var deleteFlag int64
	if l.DeleteFlag {
		deleteFlag = 1
	}
	header := frame.NewHeader(l.Purpose)
	frame.SetAll(header, []frame.Variable{
		{Name: frame.VarKeyRepr, Value: int64(l.Key)}, {Name: frame.VarValueRepr, Value: int64(l.Value)},
		{Name: frame.VarDeleteFlag, Value: deleteFlag}, {Name: frame.VarAlign, Value: l.Align},
		{Name: frame.VarIncrement, Value: l.Increment},
		{Name: varSyncEntries}, {Name: varSyncLive}, {Name: varEdits}, {Name: varKeyEdits},
	})
	return header
}

func layoutOf(header *superblock.Block) Layout {
	purpose := binary.BigEndian.AppendUint64(nil, uint64(header.Value(frame.VarPurpose)))
	return Layout{
		Key: Repr(header.Value(frame.VarKeyRepr)), Value: Repr(header.Value(frame.VarValueRepr)),
		DeleteFlag: header.Value(frame.VarDeleteFlag) != 0,
		Align:      header.Value(frame.VarAlign), Increment: header.Value(frame.VarIncrement),
		Purpose: strings.TrimRight(string(purpose), "\x00"),
	}.withDefaults()
}
