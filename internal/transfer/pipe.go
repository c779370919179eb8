package transfer

import (
	"context"
	"errors"
	"io"

	"github.com/seqfs/seqfs/tree"
)

const (
	batchBytes   = 512 << 10
	batchItems   = 512
	batchesAhead = 8
	// minPiece keeps files up to this size in one piece.
	minPiece = 64 << 10
)

// item is an entry of a source with the start of its contents, or a further piece of them.
type item struct {
	path   string // from the top of the source, which is ""
	file   tree.NewFile
	xattrs []xattr
	// linkTo makes the entry a hard link to an earlier one.
	linkTo string

	hole int64 // zeros that come before data
	data []byte
	more bool // the next item continues the contents

	// flaw rejects the entry, or if it is in a later piece, abandons it.
	flaw error
	// notice is told to the user, and is all there is to the item.
	notice error
}

type batch struct {
	items []item
	bytes []byte
}

// pipe carries items from the goroutine that reads a source to the one that
// stores them, in batches so that the two seldom wake each other.
type pipe struct {
	ctx         context.Context
	full, empty chan *batch
	// sourceErr is why the source ended early. It is set before full is closed.
	sourceErr error

	filling *batch

	draining *batch
	position int
}

func newPipe(ctx context.Context) *pipe {
	p := &pipe{ctx: ctx, full: make(chan *batch, batchesAhead), empty: make(chan *batch, batchesAhead)}
	for range batchesAhead - 1 {
		p.empty <- &batch{}
	}
	p.filling = &batch{}
	return p
}

// room returns space for the data of the next item: as much as is wanted, or at least minPiece.
func (p *pipe) room(want int64) ([]byte, error) {
	if int64(batchBytes-len(p.filling.bytes)) < min(want, minPiece) {
		if err := p.flush(); err != nil {
			return nil, err
		}
	}
	if p.filling.bytes == nil {
		p.filling.bytes = make([]byte, 0, batchBytes)
	}
	free := p.filling.bytes[len(p.filling.bytes):batchBytes]
	return free[:min(want, int64(len(free)))], nil
}

// send takes an item whose data, if any, starts the last room.
func (p *pipe) send(it *item) error {
	p.filling.bytes = p.filling.bytes[:len(p.filling.bytes)+len(it.data)]
	p.filling.items = append(p.filling.items, *it)
	if len(p.filling.items) >= batchItems || it.xattrs != nil && xattrBytes(it.xattrs) > 4<<10 || len(it.path) > 8<<10 {
		return p.flush()
	}
	return nil
}

func xattrBytes(xattrs []xattr) (total int) {
	for _, x := range xattrs {
		total += len(x.name) + len(x.value)
	}
	return total
}

func (p *pipe) flush() error {
	p.full <- p.filling // never blocks: there is a place for every batch
	p.filling = nil
	select {
	case p.filling = <-p.empty:
		p.filling.items, p.filling.bytes = p.filling.items[:0], p.filling.bytes[:0]
		return p.ctx.Err()
	case <-p.ctx.Done():
		return p.ctx.Err()
	}
}

// finish ends the source, with the reason if that is early.
func (p *pipe) finish(err error) {
	if p.filling != nil {
		p.full <- p.filling
	}
	p.sourceErr = err
	close(p.full)
}

// receive returns the next item, valid until the next call, or io.EOF.
func (p *pipe) receive() (*item, error) {
	for p.draining == nil || p.position == len(p.draining.items) {
		if p.draining != nil {
			p.empty <- p.draining
		}
		p.draining, p.position = nil, 0
		select {
		case p.draining = <-p.full:
		case <-p.ctx.Done():
		}
		if err := p.ctx.Err(); err != nil {
			return nil, err
		}
		if p.draining == nil && p.sourceErr != nil {
			return nil, p.sourceErr
		} else if p.draining == nil {
			return nil, io.EOF
		}
	}
	p.position++
	return &p.draining.items[p.position-1], nil
}

// contents reads one file's pieces from a pipe.
type contents struct {
	pipe *pipe
	hole int64
	data []byte
	more bool
	size int64
	// flaw spoils this file only; broken ends the import.
	flaw, broken error
}

func (c *contents) take(piece *item) {
	c.hole, c.data, c.more, c.flaw = piece.hole, piece.data, piece.more, piece.flaw
	c.size += piece.hole + int64(len(piece.data))
}

// fill makes sure that there is a hole or data to give.
func (c *contents) fill() error {
	for c.flaw == nil && c.broken == nil && c.hole == 0 && len(c.data) == 0 {
		if !c.more {
			return io.EOF
		}
		piece, err := c.pipe.receive()
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if c.broken = err; err == nil {
			c.take(piece)
		}
	}
	return errors.Join(c.flaw, c.broken)
}

func (c *contents) Read(p []byte) (int, error) {
	if err := c.fill(); err != nil {
		return 0, err
	}
	if c.hole > 0 {
		n := int(min(c.hole, int64(len(p))))
		clear(p[:n])
		c.hole -= int64(n)
		return n, nil
	}
	n := copy(p, c.data)
	c.data = c.data[n:]
	return n, nil
}

// SkipHole implements [tree.HoleSkipper].
func (c *contents) SkipHole() int64 {
	if c.fill() != nil {
		return 0 // the next Read reports it
	}
	skipped := c.hole
	c.hole = 0
	return skipped
}

// drain passes over what is left of the file.
func (c *contents) drain() {
	for c.fill() == nil {
		c.hole, c.data = 0, nil
	}
}
