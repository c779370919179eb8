package segdata

import (
	"bufio"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
)

// Modes of all that a dataset holds. The top directory decides who gets in.
const (
	FileMode = 0o644
	DirMode  = 0o755
)

// Writer adds data to the end of a segment.
type Writer struct {
	path, extension string
	next            int64
	file            disk.File // nil for a directory
	buffer          *bufio.Writer
	unsynced        []disk.File
}

// Append opens a segment, or makes it, to write from an offset or number on. size
// is a hint of how much will be written.
func Append(path, extension string, dir bool, from, size int64) (w *Writer, err error) {
	w = &Writer{path: path, extension: extension, next: from}
	if dir {
		if err := disk.Mkdir(path, DirMode); err != nil && !errors.Is(err, os.ErrExist) {
			return nil, err
		}
		disk.KeepOwner(path)
		return w, nil
	}
	if w.file, err = disk.OpenFile(path, os.O_WRONLY|os.O_CREATE, FileMode); err != nil {
		return nil, err
	}
	disk.KeepOwner(path)
	w.buffer = bufio.NewWriterSize(io.NewOffsetWriter(w.file, from), int(min(size+1, 256<<10)))
	return w, nil
}

// Add stores the bytes that fill writes. A datum with a name of its own keeps that
// and its time in a directory.
func (w *Writer) Add(ownName string, modTime time.Time, fill func(io.Writer) error) error {
	if w.file != nil {
		return fill(w.buffer)
	}
	path := filepath.Join(w.path, MemberName(w.next, ownName, w.extension))
	w.next++
	file, err := disk.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, FileMode)
	if err != nil {
		return err
	}
	disk.KeepOwner(path)
	w.unsynced = append(w.unsynced, file)
	if err := fill(io.NewOffsetWriter(file, 0)); err != nil {
		return err
	}
	if ownName != "" {
		if err := disk.SetModTime(path, modTime); err != nil {
			return err
		}
	}
	// Files that are written together and then synced share one journal commit.
	const together = 64
	if file.Advise(0, 0, disk.StartWriting); len(w.unsynced) == together {
		return w.syncMembers()
	}
	return nil
}

func (w *Writer) syncMembers() (err error) {
	for _, file := range w.unsynced {
		if err == nil {
			err = file.Sync()
		}
		err = errors.Join(err, file.Close())
	}
	w.unsynced = w.unsynced[:0]
	return err
}

// Finish closes the segment. Unless failure is set, it first makes the data
// durable, though not the segment's own name.
func (w *Writer) Finish(failure error) error {
	if w.file == nil {
		if failure = errors.Join(failure, w.syncMembers()); failure != nil {
			return failure
		}
		return disk.SyncDir(w.path)
	}
	if failure == nil {
		failure = w.buffer.Flush()
	}
	if failure == nil {
		failure = w.file.Sync()
	}
	return errors.Join(failure, w.file.Close())
}

// Cut durably drops all from an offset or number on.
func (r *Reader) Cut(from int64) error {
	if r.Kind == Concat {
		if r.Size <= from {
			return nil
		}
		file, err := disk.OpenFile(r.Path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		if err = file.Truncate(from); err == nil {
			err = file.Sync()
		}
		return errors.Join(err, file.Close())
	}
	if r.Kind != Dir {
		return nil
	}
	numbered, _, err := listMembers(r.Path, r.extension)
	for number, name := range numbered {
		if err == nil && number >= from {
			err = disk.Remove(filepath.Join(r.Path, name))
		}
	}
	if err != nil {
		return err
	}
	return disk.SyncDir(r.Path)
}
