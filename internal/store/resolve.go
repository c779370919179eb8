package store

import (
	"context"

	"github.com/seqfs/seqfs/internal/disk/remote"
)

// Source is a STORE argument made ready for [Open].
type Source struct {
	// Path is what [Open], [Detect] and a kind's Check take.
	Path string
	// Remote is set for what was pushed or lies in object storage. It can only be read.
	Remote bool
	// Release frees the source, once the store is closed. It is never nil.
	Release func()
}

// Resolve takes a local store, a directory that was pushed to, or an s3:// URL of
// a pushed store or a plain bundle. Reads of a remote source fail once ctx ends.
func Resolve(ctx context.Context, location string, options remote.Options) (Source, error) {
	if !remote.Is(location) {
		return Source{Path: location, Release: func() {}}, nil
	}
	path, detach, err := remote.Attach(ctx, location, options)
	if err != nil {
		return Source{Release: func() {}}, err
	}
	return Source{Path: path, Remote: true, Release: detach}, nil
}
