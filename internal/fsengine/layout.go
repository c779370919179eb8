package fsengine

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

// The names in a store's directory, besides the index's.
const (
	// DataName is the file from which all the others are derived.
	DataName = "fs.data"
	lockName = "fs.lock"
	// stageName is where a new data file or index is built before it takes over.
	stageName = "fs.new"
)

// The types of store.
const (
	TypeHashed = "hashed"
	TypeAppend = "append"
)

const rootID = 1

// traits are a data file's fixed variables.
type traits struct {
	storeID    int64 // outlives compactions
	appendOnly bool
	compress   bool
	horizon    int64 // how far back history reaches, in Unix nanoseconds
	nextID     int64 // ids below it were taken before this data file began
}

const (
	varStoreID    = "STOREID"
	varAppendOnly = "HAVEAO"
	varCodec      = "CODEC"
	varHorizon    = "HORIZON"
	varNextID     = "NEXTID"
)

func traitsOf(variables []frame.Variable) (t traits) {
	for _, v := range variables {
		switch v.Name {
		case varStoreID:
			t.storeID = v.Value
		case varAppendOnly:
			t.appendOnly = v.Value != 0
		case varCodec:
			t.compress = v.Value != 0
		case varHorizon:
			t.horizon = v.Value
		case varNextID:
			t.nextID = v.Value
		}
	}
	return t
}

func (t traits) variables() []frame.Variable {
	number := map[bool]int64{true: 1}
	return []frame.Variable{
		{Name: fslog.VarVersion, Value: fslog.Version}, {Name: varStoreID, Value: t.storeID},
		{Name: varAppendOnly, Value: number[t.appendOnly]}, {Name: varCodec, Value: number[t.compress]},
		{Name: varHorizon, Value: t.horizon}, {Name: varNextID, Value: t.nextID},
	}
}

// ParseCodec reports whether a codec's name asks for compression.
func ParseCodec(name string) (compress bool, err error) {
	if name != "" && name != "none" && name != "zstd" {
		return false, fmt.Errorf("unknown compression %q; choose none or zstd", name)
	}
	return name == "zstd", nil
}

// Detect returns the type of the file system in a directory, or "".
func Detect(dir string) string {
	file, err := disk.Open(filepath.Join(dir, DataName))
	if err != nil {
		// Without its data file a store is beyond help, but deserves a clear message.
		if _, indexErr := disk.Stat(filepath.Join(dir, fsindex.ManifestName)); indexErr == nil {
			return TypeHashed
		}
		return ""
	}
	defer file.Close()
	if variables, _ := salvageVariables(dir, file); traitsOf(variables).appendOnly {
		return TypeAppend
	}
	return TypeHashed
}

func missingData(dir string) error {
	if _, err := disk.Stat(dir); err != nil {
		return fmt.Errorf("%s: no such store (%w); make one with: filesys create %s", dir, fs.ErrNotExist, dir)
	}
	return fmt.Errorf("%s has no %s: %w; check the path, or restore the file from a backup", dir, DataName, fault.ErrForeign)
}

// Create makes an empty store in a directory that is missing or empty.
func Create(dir string, options Options) error {
	lock, err := claimStore(dir)
	if err != nil {
		return err
	}
	defer lock.close()
	clock := options.now()
	v, err := stageVolume(dir, nil, traits{
		storeID: rand.Int64(), appendOnly: options.AppendOnly, compress: options.Compress, horizon: clock.UnixNano(),
	}, options)
	if err != nil {
		return err
	}
	defer v.close()
	v.begin(clock)
	root := v.create(fsrecord.Inode{
		Mode: syscall.S_IFDIR | 0o755, Links: 2, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
	})
	root.Atime, root.Mtime = root.Ctime, root.Ctime
	if err := v.commit(false); err != nil {
		return err
	}
	if err := v.finish(); err != nil {
		return err
	}
	return publishStage(dir, true)
}

// claimStore readies a directory for a new store, and holds its stage.
func claimStore(dir string) (*storeLock, error) {
	if err := claimDirectory(dir); err != nil {
		return nil, err
	}
	lock, err := openLock(dir)
	if err != nil {
		return nil, err
	}
	if err = lock.takeStage(); err == nil {
		err = claimDirectory(dir) // another process may have been quicker
	}
	if err != nil {
		lock.close()
		return nil, err
	}
	return lock, nil
}

// claimDirectory makes dir, or accepts one that holds no more than an interrupted Create leaves.
func claimDirectory(dir string) error {
	entries, err := disk.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		if err := disk.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o777); err != nil {
			return err
		}
		return disk.MkdirAll(dir, 0o700)
	} else if err != nil {
		return fmt.Errorf("cannot make a store at %s: %w; choose a new or empty directory", dir, err)
	}
	for _, entry := range entries {
		if entry.Name == DataName {
			return fmt.Errorf("%s is a store already (%w); choose a new or empty directory", dir, fs.ErrExist)
		}
	}
	for _, entry := range entries {
		if !slices.Contains([]string{lockName, stageName, fsindex.RunsName, "lost+found"}, entry.Name) {
			return fmt.Errorf("%s is not empty (%w); choose a new or empty directory", dir, fs.ErrExist)
		}
	}
	if disk.IsLocal(dir) {
		_ = os.Chmod(dir, 0o700) // it may be another's, and the files are private anyway
	}
	return nil
}

func command(verb, dir string) string {
	if strings.ContainsAny(dir, " \t\n'\"\\$&;|<>()*?[]#`!{}~") {
		dir = "'" + strings.ReplaceAll(dir, "'", `'\''`) + "'"
	}
	return "filesys " + verb + " " + dir
}

func formatTime(nanos int64) string { return time.Unix(0, nanos).UTC().Format(time.RFC3339Nano) }
