// Package remote keeps a store in object storage, or in a directory that stands
// in for it. A [Pusher] publishes a snapshot as immutable objects and a small head,
// [Attach] shows the head's files through package disk, and [Pull] restores them.
// docs/formats/remote.md gives the layout.
package remote

import (
	"cmp"
	"time"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
)

// What [Options] holds unless told otherwise.
const (
	DefaultCacheSize = 1 << 30
	DefaultOutage    = 30 * time.Second
	DefaultPoll      = time.Second
)

// Options says how to reach a destination. A zero field takes its default.
type Options struct {
	// CacheDir is where fetched blocks are kept; by default seqfs in the user's cache directory.
	CacheDir string
	// CacheSize limits the bytes in CacheDir. A negative size keeps nothing on disk.
	CacheSize int64
	// InstanceRole takes credentials from the machine's or container's role.
	InstanceRole bool
	// Outage is how long failing requests are retried before they give EIO.
	Outage time.Duration
	// Poll is how often a reader looks for a new push.
	Poll time.Duration
	// Warn, if set, is told of trouble that does not stop the work.
	Warn func(error)
}

func (o Options) warn(err error) {
	if o.Warn != nil {
		o.Warn(err)
	}
}

func (o Options) open(location string) (bucket.Bucket, error) {
	return bucket.Open(location, bucket.Options{InstanceRole: o.InstanceRole, Outage: cmp.Or(o.Outage, DefaultOutage)})
}
