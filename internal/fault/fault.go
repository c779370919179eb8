// Package fault holds the classes of error that every layer shares.
package fault

import (
	"errors"
	"fmt"
	"syscall"
)

var (
	// ErrDamaged marks stored bytes that fail their checksum or make no sense.
	ErrDamaged = errors.New("damaged")
	// ErrForeign marks a file or directory that is not in the format asked for.
	ErrForeign = errors.New("not in a format that seqfs knows")
	// ErrNewer marks a format version that this release cannot read.
	ErrNewer = errors.New("written by a newer seqfs")
	// ErrInUse marks a store or file that another process holds.
	ErrInUse = errors.New("in use")
)

// NotFound is the text of an error for a key or a name that is not there. It
// matches ENOENT, and so fs.ErrNotExist.
type NotFound string

func (text NotFound) Error() string { return string(text) }

func (NotFound) Unwrap() error { return syscall.ENOENT }

// Damage locates damaged bytes. It matches [ErrDamaged].
type Damage struct {
	Path   string
	Offset int64
	Cause  string
	Remedy string // what to do next, such as "run: filesys repair store"; may be empty
}

func (d *Damage) Error() string {
	text := fmt.Sprintf("%s: damaged at byte %d: %s", d.Path, d.Offset, d.Cause)
	if d.Remedy != "" {
		text += "; " + d.Remedy
	}
	return text
}

func (d *Damage) Unwrap() error { return ErrDamaged }

// Newer refuses a file whose format version is above the one supported.
func Newer(path string, version, supported int64) error {
	return fmt.Errorf("%s: %w (format version %d, this release reads up to %d); upgrade seqfs to open it",
		path, ErrNewer, version, supported)
}
