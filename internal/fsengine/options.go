package fsengine

import (
	"time"

	"github.com/seqfs/seqfs/internal/fslog"
)

// Options says how to create or open a store.
type Options struct {
	// AppendOnly and Compress count only when a store is created.
	AppendOnly, Compress bool

	ReadOnly bool
	// At, unless zero, opens the store read-only as it was then.
	At time.Time
	// MountPoint makes a writer keep its turn for good, and keep removed files
	// until they are forgotten.
	MountPoint string

	// Access tunes how the data file is read.
	Access       fslog.Access
	IndexInRAM   bool
	NoDataCache  bool
	ReadAhead    int64
	SyncInterval time.Duration
	Warn         func(error)

	// Tests set these.
	clock     func() time.Time
	flushRows int
}

const (
	defaultSyncInterval = 5 * time.Second
	// The index is flushed at any of these, which bounds memory and the replay at opening.
	defaultFlushRows = 256 << 10
	flushRecords     = 128 << 10
	flushBytes       = 256 << 20
)

func (o *Options) now() time.Time {
	if o.clock != nil {
		return o.clock()
	}
	return time.Now()
}

func (o *Options) warn(err error) {
	if err != nil && o.Warn != nil {
		o.Warn(err)
	}
}

func (o *Options) logConfig(dir string, writable bool) fslog.Config {
	return fslog.Config{Writable: writable, Access: o.Access, NoCache: o.NoDataCache, ReadAhead: o.ReadAhead, Remedy: "run: " + command("repair", dir)}
}
