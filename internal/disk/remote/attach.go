package remote

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
)

// IsURL reports whether location is a URL and so not a local path.
func IsURL(location string) bool { return strings.HasPrefix(location, "s3://") }

// Is reports whether location is a URL or a directory that was pushed to.
func Is(location string) bool {
	_, err := os.Stat(filepath.Join(location, "seqfs.head"))
	return IsURL(location) || err == nil
}

// Attach shows the store pushed to location at path.
func Attach(context.Context, string, Options) (path string, detach func(), err error) {
	return "", nil, errors.ErrUnsupported
}
