package fsengine

import (
	"bytes"
	"errors"
	"io"
	"syscall"

	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/tree"
)

const (
	holeBlock = 4096
	// Shorter runs of zeros are stored, so that programs and images stay in one piece.
	minHole = 64 << 10
)

var zeroBlock [holeBlock]byte

// nextRun returns the first part of contents that is not a hole.
func nextRun(contents []byte) (start, end int) {
	zerosFrom := 0
	for at := 0; at < len(contents) && len(contents) >= minHole; at += holeBlock {
		block := contents[at:min(at+holeBlock, len(contents))]
		if bytes.Equal(block, zeroBlock[:len(block)]) {
			continue
		}
		if at-zerosFrom >= minHole {
			if zerosFrom > 0 {
				return start, zerosFrom
			}
			start = at
		}
		zerosFrom = at + len(block)
	}
	if len(contents)-zerosFrom >= minHole {
		return start, zerosFrom
	}
	return start, len(contents)
}

// addSparse appends contents to the last step's file, leaving out long runs of zeros.
func (v *volume) addSparse(contents []byte) {
	first := len(v.op.steps) - 1
	offset, allocated := v.op.steps[first].Size, v.op.steps[first].Allocated
	size := offset + int64(len(contents))
	for {
		start, end := nextRun(contents)
		if start == end {
			break
		}
		v.addData(offset+int64(start), contents[start:end])
		offset, allocated, contents = offset+int64(end), allocated+int64(end-start), contents[end:]
	}
	for i := first; i < len(v.op.steps); i++ {
		s := &v.op.steps[i]
		if s.Size, s.Allocated = size, allocated; i > first {
			s.before = v.op.steps[i-1].Inode
		}
	}
}

// vacate adds the step that frees a name for a Put, if it is taken.
func (v *volume) vacate(dir uint64, name string) (entry, error) {
	slot, err := v.slot(dir, name)
	if err != nil || slot.target == 0 {
		return slot, err
	} else if slot.isDir() {
		return slot, syscall.EISDIR
	}
	return slot, v.drop(&slot)
}

func (v *volume) occupy(s *step, slot *entry, serial uint64) {
	if slot.target != 0 {
		serial = slot.Serial
	}
	v.link(s, slot.Dir, serial, slot.Name.Name)
}

// PutBytes is Put for contents in memory, at a clean path below a directory.
func (e *Engine) PutBytes(from tree.ID, path string, file *tree.NewFile, contents []byte, attr *tree.Attr) error {
	if len(contents) > maxWrite/4 {
		return e.PutStream(from, path, file, bytes.NewReader(contents), attr)
	}
	return e.change(func(v *volume) error {
		dir, name, err := e.resolve(v, from, path)
		if err != nil {
			return err
		}
		slot, err := v.vacate(dir, name)
		if err != nil {
			return err
		}
		inode, err := v.newInode(file)
		if err != nil {
			return err
		} else if inode.IsDir() {
			return syscall.EISDIR
		}
		s := v.create(inode)
		v.occupy(s, &slot, s.ID)
		if inode.Type() == syscall.S_IFLNK {
			v.addData(0, bytesOf(file.Target))
		} else if inode.IsRegular() {
			v.addSparse(contents)
		}
		return e.commitPut(attr)
	})
}

func (e *Engine) commitPut(attr *tree.Attr) error {
	err := e.commitDropping(false)
	if err == nil && attr != nil {
		*attr = attrOf(&e.v.op.steps[len(e.v.op.steps)-1].Inode)
	}
	return err
}

// Put implements [tree.Putter].
func (e *Engine) Put(dir tree.ID, name string, file tree.NewFile, contents io.Reader) (attr tree.Attr, err error) {
	if !fsrecord.ValidName(name) {
		return attr, syscall.EINVAL
	} else if file.Mode.IsDir() {
		return e.Create(dir, name, file)
	} else if contents == nil || !file.Mode.IsRegular() {
		err = e.PutBytes(dir, name, &file, nil, &attr)
	} else {
		err = e.PutStream(dir, name, &file, contents, &attr)
	}
	return attr, err
}

// stream cuts contents into pieces: a hole, which may be empty, and the bytes after it.
type stream struct {
	source   io.Reader
	buffer   []byte
	hole     int64
	bytes    []byte
	last     bool
	nextHole int64
}

func (s *stream) next() error {
	skipper, _ := s.source.(tree.HoleSkipper)
	s.hole, s.nextHole = s.nextHole, 0
	n := 0
	for n < len(s.buffer) && !s.last {
		if skipper != nil {
			if s.nextHole = skipper.SkipHole(); s.nextHole > 0 {
				break
			}
		}
		more, err := s.source.Read(s.buffer[n:])
		if n, s.last = n+more, errors.Is(err, io.EOF); err != nil && !s.last {
			return err
		}
	}
	s.bytes = s.buffer[:n]
	return nil
}

// addPiece appends the stream's piece to the last step's file.
func (v *volume) addPiece(piece *stream) error {
	s := &v.op.steps[len(v.op.steps)-1]
	if s.Size += piece.hole; s.Size < 0 || s.Size+int64(len(piece.bytes)) < 0 {
		return syscall.EFBIG
	}
	v.addSparse(piece.bytes)
	return nil
}

// PutStream is Put for a regular file at a clean path below a directory. A long
// one is streamed into a file without a name, which the last operation names.
func (e *Engine) PutStream(from tree.ID, path string, file *tree.NewFile, contents io.Reader, attr *tree.Attr) error {
	chunk := chunks.Get().(*[fsrecord.MaxValue]byte)
	defer chunks.Put(chunk)
	piece := &stream{source: contents, buffer: chunk[:]}
	if err := piece.next(); err != nil {
		return err
	} else if piece.last {
		return e.PutBytes(from, path, file, piece.bytes, attr)
	}
	id, err := e.startLong(from, path, file, piece)
	if err != nil {
		return err
	}
	defer func() {
		e.held.close(id, reading)
		e.mu.Lock()
		defer e.mu.Unlock()
		e.streams--
	}()
	for !piece.last {
		if err := piece.next(); err != nil {
			return err
		}
		if err := e.change(func(v *volume) error {
			inode, err := v.inode(id)
			if err != nil {
				return err
			} else if piece.last {
				return e.finishLong(from, path, inode, piece, attr)
			}
			v.edit(inode)
			if err := v.addPiece(piece); err != nil {
				return err
			}
			return v.commit(false)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (e *Engine) startLong(from tree.ID, path string, file *tree.NewFile, piece *stream) (id uint64, err error) {
	err = e.change(func(v *volume) error {
		dir, name, err := e.resolve(v, from, path)
		if err != nil {
			return err
		}
		// A bad name is refused now, not after the whole stream.
		if slot, err := v.slot(dir, name); err != nil {
			return err
		} else if slot.isDir() {
			return syscall.EISDIR
		}
		inode, err := v.newInode(file)
		if err != nil {
			return err
		}
		inode.Links, inode.Stamp = 0, 0
		id = v.create(inode).ID
		v.addSparse(piece.bytes)
		if err := v.commit(false); err != nil {
			return err
		}
		e.streams++
		e.held.open(id, reading)
		return nil
	})
	return id, err
}

func (e *Engine) finishLong(from tree.ID, path string, inode fsrecord.Inode, piece *stream, attr *tree.Attr) error {
	v := e.v
	dir, name, err := e.resolve(v, from, path)
	if err != nil {
		return err
	}
	slot, err := v.vacate(dir, name)
	if err != nil {
		return err
	}
	s := v.edit(inode)
	s.Links = 1
	v.stamp(&s.Inode)
	v.occupy(s, &slot, v.newID())
	if err := v.addPiece(piece); err != nil {
		return err
	}
	return e.commitPut(attr)
}
