// Package archive divides one file into named elements, like a zip file that only
// grows at its end.
//
// An element has a name, a time and a comment, and may be compressed with gzip.
// The last element of a name counts. An archive is a file of the operating system
// ([Open]) or a file inside a store ([OpenIn]).
//
// No byte is ever overwritten, and every read is verified. After a crash an archive
// opens by itself with all that was synced, and with each later element whole or
// absent. The bytes are described in docs/formats/archive.md.
//
// Errors match the classes in package tree, such as ErrDamaged and ErrInUse.
package archive

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/klauspost/compress/gzip"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/fault"
)

// ErrNotFound reports a name that no element has. It matches [fs.ErrNotExist].
var ErrNotFound error = fault.NotFound("no such element")

// Options says how to open an archive. The zero Options opens it for reading.
type Options struct {
	// Write lets elements be added, and makes the archive if its file is missing or empty.
	Write bool
}

// Archive is an open archive. Its methods may be called concurrently.
type Archive struct {
	medium   medium
	source   container.Source
	writable bool

	mu        sync.Mutex
	committed int64 // the end of the last commit record; damage before it is reported
	end       int64 // of the last whole element or commit record
	degraded  bool  // one copy of the header is unsound
	prepared  bool  // the first change has cleared up after the last writer
	failure   error
	closed    bool

	chunk, packed bytes.Buffer
	record        []byte
	packer        *gzip.Writer
}

func open(m medium, path, remedy string, options Options) (*Archive, error) {
	a := &Archive{medium: m, source: container.Source{File: m, Path: path, Remedy: remedy}, writable: options.Write}
	a.committed, a.end = headerSize, headerSize
	err := a.readHeader()
	if err == nil {
		err = a.catchUp()
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return a, nil
}

// catchUp moves the end past what has been added.
func (a *Archive) catchUp() error {
	size, err := a.medium.Size()
	if err != nil {
		return err
	} else if size < a.end {
		return a.source.Damage(size, "the file was cut short while it was open")
	}
	committed, err := a.lastCommit(a.end, size)
	if err != nil {
		return err
	} else if committed > 0 {
		a.committed, a.end = committed, committed
	}
	a.end, _, err = a.soundTail(size)
	return err
}

// soundTail verifies the records after the end. It returns where the last whole
// element among them ends, and where the last sound record does.
func (a *Archive) soundTail(size int64) (whole, sound int64, err error) {
	window := container.Window{File: a.medium, End: size}
	for whole, sound = a.end, a.end; sound < size; {
		r, err := a.readRecord(&window, sound)
		if err == nil {
			err = r.verify()
		}
		if errors.Is(err, fault.ErrDamaged) {
			break // never synced, so torn or still being written
		} else if err != nil {
			return a.end, a.end, err
		}
		if sound = r.next; r.kind != kindPart {
			whole = sound
		}
	}
	return whole, sound, nil
}

// Refresh makes a reader see what the writer has added since the archive was opened.
func (a *Archive) Refresh() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.writable {
		return nil
	}
	return a.catchUp()
}

// Stats describes an archive.
type Stats struct {
	// ID is the random number that the archive got when it was made.
	ID uint64
	// End is the offset at which the elements end, and Synced the one up to which
	// they are known to be durable.
	End, Synced int64
}

// Stats describes the archive as it is now.
func (a *Archive) Stats() Stats {
	a.mu.Lock()
	defer a.mu.Unlock()
	return Stats{ID: uint64(a.source.ID), End: a.end, Synced: a.committed}
}

// Close syncs what was added, and frees the archive.
func (a *Archive) Close() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return fmt.Errorf("%s: %w", a.source.Path, fs.ErrClosed)
	}
	var err error
	if a.prepared {
		err = a.sync()
	}
	a.closed = true
	return errors.Join(err, a.medium.Close())
}
