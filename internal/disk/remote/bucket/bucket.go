// Package bucket stores named objects under an s3:// URL or in a directory, with
// the few operations that both can do safely. Failing requests are retried here.
package bucket

import (
	"context"
	"errors"
	"io"
	"regexp"
	"strings"
	"sync/atomic"
	"time"
)

// Bucket is the objects under one prefix. Its methods may be called concurrently.
type Bucket interface {
	// Location is the URL or absolute path of the prefix.
	Location() string
	// Load returns a whole object of at most limit bytes, and its version. It
	// returns [ErrUnchanged] if that version is known.
	Load(ctx context.Context, key, known string, limit int64) (contents []byte, version string, err error)
	// Stat describes an object. The empty key names the prefix itself.
	Stat(ctx context.Context, key string) (Object, error)
	// Read copies a range to w, which must not block.
	Read(ctx context.Context, from Range, w io.Writer) error
	// Put stores an object durably, whole or not at all.
	Put(ctx context.Context, key string, contents []byte) error
	// Swap is Put if the object still has the version, or with "" does not exist.
	// Otherwise it returns [ErrChanged].
	Swap(ctx context.Context, key, version string, contents []byte) error
	// List calls yield, until it returns false, for each object whose key has the prefix.
	List(ctx context.Context, prefix string, yield func(Object) bool) error
	// Remove deletes objects. A missing one is no error.
	Remove(ctx context.Context, keys []string) error
	// Traffic counts what has been done so far.
	Traffic() Traffic
	Close()
}

// Object describes one object.
type Object struct {
	Key     string
	Size    int64
	ModTime time.Time
	Version string
}

// Range is some bytes of an object.
type Range struct {
	Key            string
	Offset, Length int64
	// Version, if set, makes a read of any other version [ErrChanged].
	Version string
}

// Traffic counts requests, retries included, and the bytes of objects in them.
type Traffic struct{ Requests, Sent, Received int64 }

var (
	// ErrMissing reports an object that does not exist.
	ErrMissing = errors.New("no such object")
	// ErrShort reports an object that ends before the range asked for.
	ErrShort = errors.New("the object is cut short")
	// ErrTooLarge reports an object over the limit given to Load.
	ErrTooLarge = errors.New("the object is too large")
	// ErrChanged reports an object that is not at the version expected.
	ErrChanged = errors.New("the object was changed by someone else")
	// ErrUnchanged reports an object that is still at the version known.
	ErrUnchanged = errors.New("the object is unchanged")
	// ErrOutage reports a server that failed for the whole of [Options.Outage].
	ErrOutage = errors.New("object storage is unavailable")
)

// Options says how to reach a server.
type Options struct {
	InstanceRole bool
	Outage       time.Duration
}

var urlPattern = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*://|[Ss]3:)`)

// IsURL reports whether location is a URL, of any scheme, and so not a local path.
// A mistyped s3: URL counts, or a backup meant for a bucket would stay on this disk.
func IsURL(location string) bool { return urlPattern.MatchString(location) }

// Open prepares to use a location. It sends no request and creates nothing.
func Open(location string, options Options) (Bucket, error) {
	if !IsURL(location) {
		return openDir(location)
	} else if !strings.Contains(location, "://") {
		return nil, errors.New("an s3: URL needs two slashes; write s3://bucket/prefix, or put ./ before a directory of that name")
	}
	return openS3(location, options)
}

type meter struct{ requests, sent, received atomic.Int64 }

func (m *meter) Traffic() Traffic {
	return Traffic{Requests: m.requests.Load(), Sent: m.sent.Load(), Received: m.received.Load()}
}
