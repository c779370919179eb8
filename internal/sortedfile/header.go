package sortedfile

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// Version is the newest version of the format.
const Version = 1

// The files with fixed names. Renaming a new table into place switches generations.
const (
	TableName = "sorted.table"
	lockName  = "sorted.lock"
	temporary = ".tmp"
)

// The superblock variables of a segment's own.
const (
	varStoreID    = "STOREID"
	varGeneration = "GENERATN"
	varValueBytes = "VALBYTES"
	varChecksum   = "CHECKSUM"
	varRootMode   = "ROOTMODE"
	varRootUID    = "ROOTUID"
	varRootGID    = "ROOTGID"
	varRootSecs   = "ROOTSECS"
	varRootNanos  = "ROOTNSEC"
)

var suffixes = map[superblock.Format]string{
	superblock.SortedDelta: ".delta", superblock.SortedIndex: ".index", superblock.SortedBloom: ".bloom",
}

// Identity is what the four files of a generation agree on.
type Identity struct {
	Dir     string
	StoreID int64
	Number  int64
	fileID  int64
}

func (id Identity) path(format superblock.Format) string {
	if format == superblock.SortedTable {
		return filepath.Join(id.Dir, TableName)
	}
	return filepath.Join(id.Dir, fmt.Sprintf("%06d%s", id.Number, suffixes[format]))
}

// sums keeps a block of one file from being sound in another.
func (id Identity) sums(format superblock.Format) frame.FileID {
	return frame.FileID(id.fileID) ^ frame.FileID(format)
}

func (id Identity) header(format superblock.Format, more ...frame.Variable) *superblock.Block {
	header := superblock.New(format, Version)
	frame.SetAll(header, append([]frame.Variable{
		{Name: varStoreID, Value: id.StoreID}, {Name: varGeneration, Value: id.Number}, {Name: frame.VarFileID, Value: id.fileID},
	}, more...))
	return header
}

func identityOf(dir string, header *superblock.Block) Identity {
	return Identity{dir, header.Value(varStoreID), header.Value(varGeneration), header.Value(frame.VarFileID)}
}

// readHeader takes a file that is no superblock for damaged, since its name says what it should be.
func readHeader(file disk.File, format superblock.Format) (*superblock.Block, error) {
	header, err := superblock.Read(file, file.Path())
	if err == nil {
		err = header.Expect(file.Path(), format, Version)
	}
	if found, ok := errors.AsType[*fault.Damage](err); ok {
		err = damage(found.Path, found.Offset, found.Cause)
	} else if errors.Is(err, fault.ErrForeign) {
		err = damage(file.Path(), 0, "the superblock is wrecked, or this is some other file")
	}
	if err == nil {
		return header, nil
	}
	if info, statErr := file.Stat(); errors.Is(err, fault.ErrDamaged) && statErr == nil && info.Size < superblock.Size {
		err = goneError{err}
	}
	return nil, err
}

// readOwnHeader also refuses a file of another generation.
func (id Identity) readOwnHeader(file disk.File, format superblock.Format) (*superblock.Block, error) {
	header, err := readHeader(file, format)
	if err == nil && identityOf(id.Dir, header) != id {
		return nil, damage(file.Path(), 0, "the file belongs to another table")
	}
	return header, err
}

// ErrGone marks damage that has taken a file, or the end of one.
var ErrGone = errors.New("stored bytes are gone")

type goneError struct{ error }

func (e goneError) Unwrap() []error { return []error{e.error, ErrGone} }

func openPart(path string, flag int) (disk.File, error) {
	file, err := disk.OpenFile(path, flag, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, goneError{damage(path, 0, "the file is missing")}
	}
	return file, err
}

// parseName returns the generation and the format of a numbered file.
func parseName(name string) (number int64, format superblock.Format, ok bool) {
	for format, suffix := range suffixes {
		if digits, ok := strings.CutSuffix(name, suffix); ok && len(digits) >= 6 {
			number, err := strconv.ParseUint(digits, 10, 62)
			return int64(number), format, err == nil
		}
	}
	return 0, 0, false
}

// Looks reports whether a directory holds a segment, sound or not.
func Looks(dir string) bool {
	for _, name := range []string{TableName, lockName} {
		if _, err := disk.Stat(filepath.Join(dir, name)); err == nil {
			return true
		}
	}
	return false
}

// Expect refuses a path that holds no segment.
func Expect(dir string) error {
	if Looks(dir) {
		return nil
	}
	_, err := disk.ReadDir(dir)
	if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%s is not a sorted segment: %w", dir, fault.ErrForeign)
	}
	return fmt.Errorf("%w; check the path, or make a segment with: filesys create --type sorted", err)
}
