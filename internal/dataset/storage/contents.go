package storage

import (
	"errors"
	"fmt"
	"io"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/fault"
)

const bufferSize = 256 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// source is an open segment.
type source struct {
	*segdata.Reader
	segment      segment
	number       int
	pin          locks
	addsNewlines bool
}

func (s *source) close() {
	_ = s.Close() // it was only read
	s.pin.release()
}

// read fills p from a datum, past its first skip bytes.
func (s *source) read(p []byte, span sidecar.Span, skip int64) error {
	if s.addsNewlines && len(p) > 0 && skip+int64(len(p)) == span.Size {
		p[len(p)-1], p = '\n', p[:len(p)-1]
	}
	return s.segment.withRemedy(s.Read(p, span.Offset, skip))
}

func (s *source) compare(span sidecar.Span, checksum uint64) error {
	if checksum == span.Checksum {
		return nil
	}
	return fmt.Errorf("%w; run: %s", s.Damage(span.Offset, "a datum fails its checksum"), s.segment.d.command("fix", "--accurate"))
}

// verify checks a datum of which the part held, from its byte skip on, has been read.
func (s *source) verify(span sidecar.Span, held []byte, skip int64) error {
	buffer, digest := buffers.Get().(*[bufferSize]byte), xxhash.New()
	defer buffers.Put(buffer)
	for done := int64(0); done < span.Size; {
		chunk, end := held, span.Size
		if done != skip {
			if done < skip {
				end = skip
			}
			chunk = buffer[:min(bufferSize, end-done)]
			if err := s.read(chunk, span, done); err != nil {
				return err
			}
		}
		_, _ = digest.Write(chunk) // it cannot fail
		done += int64(len(chunk))
	}
	return s.compare(span, digest.Sum64())
}

// Contents is data back to back, as one file. No byte is given out before its
// datum has passed its checksum. It may be read concurrently, while its views are open.
type Contents struct {
	pieces []piece
	size   int64
}

type piece struct {
	sidecar.Span
	start    int64
	source   *source
	verified uint32
}

// ContentsOf joins data.
func ContentsOf(data ...Datum) *Contents {
	c := &Contents{pieces: make([]piece, 0, len(data))}
	c.Add(data)
	return c
}

// Add puts data at the end.
func (c *Contents) Add(data []Datum) {
	for _, datum := range data {
		c.pieces = append(c.pieces, piece{Span: datum.Span, start: c.size, source: datum.source})
		c.size += datum.Size
	}
}

// Size is the sum of the data's sizes.
func (c *Contents) Size() int64 { return c.size }

// ReadAt implements [io.ReaderAt].
func (c *Contents) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, errors.New("negative offset")
	}
	at := sort.Search(len(c.pieces), func(i int) bool { return c.pieces[i].start+c.pieces[i].Size > offset })
	for n < len(p) && at < len(c.pieces) {
		position, first := offset+int64(n), &c.pieces[at]
		end, next := first.start+first.Size, at+1
		for ; next < len(c.pieces) && end < offset+int64(len(p)) && c.pieces[next].follows(&c.pieces[next-1]); next++ {
			end += c.pieces[next].Size
		}
		run := p[n:min(int64(len(p)), end-offset)]
		if err := first.source.read(run, first.Span, position-first.start); err != nil {
			return n, err
		}
		for ; at < next; at++ {
			if err := c.pieces[at].check(run, position); err != nil {
				return n, err
			}
		}
		n += len(run)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// follows reports whether one read can take in both pieces.
func (p *piece) follows(before *piece) bool {
	return p.source == before.source && !p.source.Kind.Numbered() && !p.source.addsNewlines && p.Offset == before.Offset+before.Size
}

// check verifies a piece of which some or all lies in run, which was read at position.
func (p *piece) check(run []byte, position int64) error {
	from := p.start - position
	held := run[max(0, from):min(from+p.Size, int64(len(run)))]
	switch {
	case p.source.segment.d.Foreign:
		return nil
	case int64(len(held)) == p.Size:
		return p.source.compare(p.Span, xxhash.Sum64(held))
	case atomic.LoadUint32(&p.verified) != 0:
		return nil
	}
	err := p.source.verify(p.Span, held, max(0, -from))
	if err == nil {
		atomic.StoreUint32(&p.verified, 1)
	}
	return err
}

// Copy writes data out. It tells damaged of each datum that is, and leaves that
// one out unless damaged returns an error.
func Copy(to io.Writer, data []Datum, damaged func(error) error) error {
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for singly := 0; len(data) > 0; {
		count, size := 1, data[0].Size
		for ; singly == 0 && count < len(data) && size+data[count].Size <= bufferSize; count++ {
			size += data[count].Size
		}
		contents := ContentsOf(data[:count]...)
		for done := int64(0); done < size; done += bufferSize {
			chunk := buffer[:min(bufferSize, size-done)]
			_, err := contents.ReadAt(chunk, done)
			if err == nil {
				_, err = to.Write(chunk)
			} else if errors.Is(err, fault.ErrDamaged) && done == 0 {
				if size = 0; count > 1 {
					singly, count, err = count, 0, nil
				} else {
					err = damaged(err)
				}
			}
			if err != nil {
				return err
			}
		}
		data, singly = data[count:], max(0, singly-count)
	}
	return nil
}
