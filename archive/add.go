package archive

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/seqfs/seqfs/internal/container"
)

// Add appends an element, reading contents to their end in bounded memory. The
// archive's other methods wait meanwhile. If it fails, no element is added.
func (a *Archive) Add(header Header, contents io.Reader) error {
	if header.Name == "" || len(header.Name) > MaxName || len(header.Comment) > MaxComment {
		return fmt.Errorf("%s: a name takes 1 to %d bytes and a comment up to %d, not %d and %d: %w",
			a.source.Path, MaxName, MaxComment, len(header.Name), len(header.Comment), fs.ErrInvalid)
	}
	if header.Time.IsZero() {
		header.Time = time.Now()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.prepare(); err != nil {
		return err
	}
	end, err := a.write(header, contents)
	if err != nil {
		return errors.Join(err, a.fail(a.dropTail()))
	}
	a.end = end
	return nil
}

func (a *Archive) write(header Header, contents io.Reader) (end int64, err error) {
	var size int64
	for end = a.end; ; {
		chunk, err := container.ReadGroup(&a.chunk, contents)
		if err != nil {
			return 0, err
		}
		size += int64(len(chunk))
		key, last := []byte{kindPart}, len(chunk) < partSize
		if last {
			key = elementKey(header, size, end-a.end)
		}
		if header.Gzip {
			chunk = a.pack(chunk)
		}
		if end, err = a.put(end, key, chunk); err != nil || last {
			return end, err
		}
	}
}

// put writes a record in one call, so that a store keeps it whole.
func (a *Archive) put(offset int64, key, value []byte) (end int64, err error) {
	a.record = a.appendRecord(a.record[:0], offset, key, value)
	if _, err = a.medium.WriteAt(a.record, offset); errors.Is(err, syscall.EPERM) {
		err = fmt.Errorf("%s: %w; in an append-only store only the last file can grow", a.source.Path, err)
	}
	return offset + int64(len(a.record)), err
}

func (a *Archive) pack(chunk []byte) []byte {
	a.packed.Reset()
	if a.packer == nil {
		a.packer = gzip.NewWriter(&a.packed)
	}
	a.packer.Reset(&a.packed)
	_, _ = a.packer.Write(chunk) // writing to memory cannot fail
	_ = a.packer.Close()
	return a.packed.Bytes()
}

// fail turns the archive read-only, since after a failed sync nobody can tell what
// the disk holds.
func (a *Archive) fail(err error) error {
	if err != nil {
		a.failure = fmt.Errorf("%w; the archive takes no more elements until it is opened again", err)
	}
	return a.failure
}

// prepare precedes every change. The first time, it makes durable what it found.
func (a *Archive) prepare() error {
	switch {
	case a.closed:
		return fmt.Errorf("%s: %w", a.source.Path, fs.ErrClosed)
	case !a.writable:
		return fmt.Errorf("%s is open only for reading: %w", a.source.Path, fs.ErrPermission)
	case a.prepared:
		return a.failure
	}
	a.prepared = true
	if _, onDisk := a.medium.(diskFile); onDisk {
		// A file on a mount of an append-only store refuses this, and has no need of it.
		if err := container.Rewrite(a.medium, a.committed, a.end); err != nil && !errors.Is(err, syscall.EPERM) {
			return a.fail(err)
		}
	}
	return a.fail(a.dropTail())
}

// dropTail durably removes what lies past the elements. It must be gone for good
// before its offsets are used again, or a crash could join old contents to a new name.
func (a *Archive) dropTail() error {
	size, err := a.medium.Size()
	if err == nil && size > a.end {
		err = a.medium.Truncate(a.end)
	}
	if errors.Is(err, syscall.EPERM) {
		// An append-only store keeps the parts of an unfinished element, where they do no harm.
		if _, sound, _ := a.soundTail(size); sound == size {
			a.end, err = size, nil
		}
	}
	if err != nil {
		return err
	}
	return a.medium.Sync()
}

// Sync makes the elements so far survive a loss of power.
func (a *Archive) Sync() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.sync()
}

func (a *Archive) sync() error {
	if err := a.prepare(); err != nil || a.committed == a.end {
		return err
	} else if err := a.medium.Sync(); err != nil {
		return a.fail(err)
	}
	end, err := a.put(a.end, []byte{kindCommit}, nil)
	if errors.Is(err, syscall.EPERM) {
		return nil // the store has moved on to another file, and vouches for this one itself
	} else if err == nil {
		a.committed, a.end = end, end
		err = a.medium.Sync()
	}
	return a.fail(err)
}
