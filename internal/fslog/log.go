// Package fslog is a file system's data file: a kvseq that is appended to through
// buffers and never overwritten past its superblock.
package fslog

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// Role is the PURPOSE of a data file.
const Role = "FSYSDATA"

// Version is the newest format of the records in a data file; VarVersion holds a file's own.
const (
	Version    = 1
	VarVersion = "FSYSVER"
)

// Access is the pattern of reads to expect.
type Access int

const (
	// Once reads with a system call each time, which costs less than a mapping's first page fault.
	Once Access = iota
	// Repeated reads through a mapping.
	Repeated
	// Forward reads through a window that grows while reads move forward. It is for one goroutine.
	Forward
)

// Config is how a log is used.
type Config struct {
	Writable bool
	Access   Access
	// Staged is for a log that is dropped if a write fails. It reserves no room, which a full disk could not spare.
	Staged bool
	// NoCache keeps the file out of the page cache.
	NoCache bool
	// ReadAhead is how far to read ahead of sequential reads, in bytes.
	ReadAhead int64
	// Remedy is what errors advise when the file is damaged.
	Remedy string
}

// Log is an open data file.
//
// One goroutine at a time may append. Others may read what has been appended if
// they hold a lock that the writer passes as guard. Reads of the mapping can
// fault; see [disk.CatchFault].
type Log struct {
	ID       frame.FileID
	Identity disk.Identity
	config   Config
	file     disk.File
	mapping  disk.Mapping
	mapped   []byte
	window   buffer
	ahead    readAhead

	size    atomic.Int64 // bytes that can be read from the file
	failure atomic.Pointer[error]
	tail    tail

	syncing sync.Mutex // also guards header
	header  *superblock.Block
	synced  atomic.Int64
}

// Create makes an empty log with the given superblock. The file must not exist.
func Create(path string, header *superblock.Block, config Config) (*Log, error) {
	file, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	disk.KeepOwner(path)
	if _, err := file.WriteAt(header.Bytes(), 0); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	log, err := Adopt(file, header, config)
	if err == nil {
		log.tail.start(superblock.Size)
	}
	return log, err
}

// Open opens a log. Call [Log.Resume] before appending.
func Open(path string, config Config) (*Log, error) {
	flag := os.O_RDONLY
	if config.Writable {
		flag = os.O_RDWR
	}
	file, err := disk.OpenFile(path, flag, 0)
	if err != nil {
		return nil, err
	}
	header, err := readHeader(file, config.Remedy)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return Adopt(file, header, config)
}

// Adopt makes a log of an open file, whatever its own superblock says. It closes the file on failure.
func Adopt(file disk.File, header *superblock.Block, config Config) (*Log, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	l := &Log{ID: frame.FileID(header.Value(frame.VarFileID)), Identity: info.Identity, config: config, file: file, header: header}
	l.size.Store(info.Size)
	l.synced.Store(header.Value(frame.VarSyncSize))
	l.cover(info.Size, NoGuard)
	return l, nil
}

func readHeader(file disk.File, remedy string) (*superblock.Block, error) {
	path := file.Path()
	header, err := superblock.Read(file, path)
	if errors.Is(err, fault.ErrForeign) {
		err = &fault.Damage{Path: path, Cause: "the superblock is missing"}
	}
	if err == nil {
		err = header.Expect(path, superblock.Kvseq, frame.Version)
	}
	if damage := (*fault.Damage)(nil); errors.As(err, &damage) {
		damage.Remedy = remedy
	}
	switch {
	case err != nil:
		return nil, err
	case header.Value(frame.VarPurpose) != frame.Purpose(Role):
		return nil, fmt.Errorf("%s is a kvseq, but not a file system's: %w; look at it with: fct list %s", path, fault.ErrForeign, path)
	case header.Value(VarVersion) > Version:
		return nil, fault.Newer(path, header.Value(VarVersion), Version)
	}
	return header, nil
}

// NoGuard is the guard of a log that only one goroutine uses.
var NoGuard sync.Locker = noGuard{}

type noGuard struct{}

func (noGuard) Lock()   {}
func (noGuard) Unlock() {}

// File is the open file.
func (l *Log) File() disk.File { return l.file }

// Size is the length of the file as last seen or written.
func (l *Log) Size() int64 { return l.size.Load() }

// Synced is the length that is known to be durable.
func (l *Log) Synced() int64 { return l.synced.Load() }

// Header returns a copy of the superblock's variables, and whether one of its slots is unsound.
func (l *Log) Header() (variables []frame.Variable, degraded bool) {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	for name, value := range l.header.All() {
		variables = append(variables, frame.Variable{Name: name, Value: value})
	}
	return variables, l.header.Degraded()
}

// Reload takes note of what another process has appended.
func (l *Log) Reload(guard sync.Locker) error {
	// The superblock comes first, so that it never promises more than the size shows.
	header, err := readHeader(l.file, l.config.Remedy)
	if err != nil {
		return err
	}
	info, err := l.file.Stat()
	if err != nil {
		return err
	}
	l.syncing.Lock()
	l.header = header
	l.synced.Store(header.Value(frame.VarSyncSize))
	l.syncing.Unlock()
	l.cover(info.Size, guard)
	l.size.Store(info.Size)
	return nil
}

// cover makes the mapping reach an offset, with room to grow.
func (l *Log) cover(end int64, guard sync.Locker) {
	if l.config.Access != Repeated || l.config.NoCache || end <= int64(len(l.mapped)) {
		return
	}
	mapping, err := l.file.Map(max(2*end, 256<<20))
	if err != nil {
		return // what is not mapped is read
	}
	old := l.mapping
	guard.Lock()
	l.mapping, l.mapped = mapping, mapping.Bytes()
	guard.Unlock()
	if old != nil {
		_ = old.Close() // read-only: nothing can be lost
	}
}

// Damage describes damage at an offset.
func (l *Log) Damage(offset int64, cause string) error {
	return &fault.Damage{Path: l.file.Path(), Offset: offset, Cause: cause, Remedy: l.config.Remedy}
}

func (l *Log) readFull(into []byte, offset int64) error {
	n, err := l.file.ReadAt(into, offset)
	if n == len(into) {
		return nil
	} else if errors.Is(err, io.EOF) {
		return l.Damage(offset+int64(n), "the file is cut short")
	}
	return err
}

// Close frees the log without writing anything more.
func (l *Log) Close() error {
	l.tail.wait()
	if l.mapping != nil {
		_ = l.mapping.Close() // read-only: nothing can be lost
	}
	return l.file.Close()
}
