package variables

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/seqfs/seqfs/archive"
	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/superblock"
)

// Listing is a file's superblock.
type Listing struct {
	Variables []Variable `json:"variables"`
	// Degraded is set when one of the two copies is unsound.
	Degraded bool `json:"degraded"`
}

// Format returns the kind of a container file.
func Format(path string) (superblock.Format, error) {
	header, err := read(path)
	if err != nil {
		return 0, err
	}
	return formatOf(header), nil
}

// List explains the superblock of a file.
func List(path string) (Listing, error) {
	header, err := read(path)
	if err != nil {
		return Listing{}, err
	}
	return Listing{explain(header), header.Degraded()}, nil
}

func read(path string) (*superblock.Block, error) {
	file, err := container.Open(path, false)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readFrom(file)
}

func readFrom(file disk.File) (*superblock.Block, error) {
	header, err := superblock.Read(file, file.Path())
	if errors.Is(err, fault.ErrForeign) && archive.Is(file) {
		return nil, fmt.Errorf("%s is an archive, which has no superblock; see it with: fct archive list %s", file.Path(), file.Path())
	} else if errors.Is(err, fault.ErrForeign) {
		return nil, fmt.Errorf("%w; check the path, or make a file with: fct create", err)
	}
	return header, err
}

// Parse reads NAME=VALUE. A value is decimal, or hexadecimal after "0x"; PURPOSE
// also takes text, and KEYREPR and VALREPR the name of a representation.
func Parse(text string) (frame.Variable, error) {
	name, spelled, found := strings.Cut(text, "=")
	if !found {
		return frame.Variable{}, fmt.Errorf("%q is not NAME=VALUE", text)
	} else if err := superblock.New(0, 0).Set(name, 0); err != nil {
		return frame.Variable{}, err
	}
	value, err := strconv.ParseInt(spelled, 10, 64)
	if digits, isHex := strings.CutPrefix(strings.ToLower(spelled), "0x"); isHex {
		var bits uint64
		bits, err = strconv.ParseUint(digits, 16, 64)
		value = int64(bits)
	}
	switch {
	case err == nil:
	case name == frame.VarPurpose:
		value, err = frame.Purpose(spelled), kvseq.Layout{Purpose: spelled}.Validate()
	case name == frame.VarKeyRepr || name == frame.VarValueRepr:
		var repr kvseq.Repr
		repr, err = kvseq.ParseRepr(spelled)
		value = int64(repr)
	default:
		err = fmt.Errorf("the value of %s must be a 64-bit integer such as 42 or 0x2A, not %q", name, spelled)
	}
	return frame.Variable{Name: name, Value: value}, err
}

// Edit says how to change a superblock.
type Edit struct {
	Set []frame.Variable
	// Force allows values that could make the file unreadable.
	Force  bool
	DryRun bool
}

// Apply durably makes all of the changes or none, and returns the superblock with
// them. It refuses a file that is in use.
func (e Edit) Apply(path string) (Listing, error) {
	file, err := container.Open(path, true)
	if err != nil {
		return Listing{}, err
	}
	defer file.Close()
	header, err := readFrom(file)
	if err != nil {
		return Listing{}, err
	} else if inUse(file, header) {
		return Listing{}, fmt.Errorf("%s is %w: another process has it open; unmount it or wait, and try again", path, fault.ErrInUse)
	}
	for _, v := range e.Set {
		if old, set := header.Get(v.Name); (!set || old != v.Value) && !e.Force && !harmless(header, v) {
			return Listing{}, fmt.Errorf("%s: setting %s to %d could make the file unreadable or lose entries; "+
				"if you mean it, note the present value and add --force", path, v.Name, v.Value)
		}
		if err := header.Set(v.Name, v.Value); err != nil {
			return Listing{}, fmt.Errorf("%s: %w", path, err)
		}
	}
	if !e.DryRun {
		if err = container.Commit(file, header); err == nil {
			err = file.Sync()
		}
	}
	return Listing{explain(header), header.Degraded()}, err
}

// inUse looks for readers, and for the writer of the store that an index belongs to.
func inUse(file disk.File, header *superblock.Block) bool {
	if read, _ := file.Locked(container.ReaderSlot); read || !isDerived(header) {
		return read
	}
	store := filepath.Dir(file.Path())
	if formatOf(header) == superblock.FsysRun {
		store = filepath.Join(store, "..")
	}
	data, err := disk.Open(filepath.Join(store, "fs.data"))
	if err != nil {
		return false
	}
	defer data.Close()
	written, _ := data.Locked(container.WriterSlot)
	return written
}

// harmless reports whether the file reads the same after a change.
func harmless(header *superblock.Block, v frame.Variable) bool {
	format := formatOf(header)
	if format != superblock.Kvseq && format != superblock.Hindex || header.Value(superblock.VarVersion) != frame.Version {
		return false
	} else if role(header, v.Name) == "" {
		return true
	}
	switch v.Name {
	case frame.VarSyncTime:
		return true
	case frame.VarIncrement:
		return v.Value > 0 && kvseq.Layout{Increment: v.Value}.Validate() == nil
	case frame.VarEntries, frame.VarLive:
		return v.Value >= 0
	case frame.VarPurpose:
		purpose := purposeText(v.Value)
		return !inFileSystem(header) && !strings.HasPrefix(purpose, "FSYS") && kvseq.Layout{Purpose: purpose}.Validate() == nil
	case frame.VarDeleteFlag:
		noneDeleted := header.Value(frame.VarEntries) == header.Value(frame.VarLive) && header.Value(container.VarEdits) == 0
		return !inFileSystem(header) && (v.Value == 1 || v.Value == 0 && noneDeleted)
	}
	return false
}
