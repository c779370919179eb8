package archive

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/fault"
)

// Header describes an element to add.
type Header struct {
	Name    string
	Time    time.Time // zero means now
	Comment string
	Gzip    bool
}

// Element is an element of an archive. Its contents can be read while that is open.
type Element struct {
	Header
	// Size is the length of the contents, and StoredSize the room that the element takes.
	Size, StoredSize int64
	// Offset names the element to [Archive.At], and Next resumes [Archive.Elements] after it.
	Offset, Next int64

	archive *Archive
	rest    container.Value
}

func (a *Archive) window() container.Window {
	return container.Window{File: a.medium, End: a.Stats().End}
}

// At returns the element with an [Element.Offset].
func (a *Archive) At(offset int64) (Element, error) {
	window := a.window()
	if offset < headerSize || offset >= window.End {
		return Element{}, fmt.Errorf("%s: offset %d: %w", a.source.Path, offset, ErrNotFound)
	}
	r, err := a.readRecord(&window, offset)
	if err != nil {
		return Element{}, err
	}
	return a.decodeElement(r)
}

// Elements yields the elements in the order they were added, superseded ones too,
// from an offset on; 0 is the start. For damage it yields the error, with an
// Element whose Offset and Next enclose the bytes that are lost, and goes on with
// the next sound one. Any other error ends it.
func (a *Archive) Elements(from int64) iter.Seq2[Element, error] {
	return func(yield func(Element, error) bool) {
		window := a.window()
		for offset, end := max(from, headerSize), window.End; offset < end; {
			r, err := a.readRecord(&window, offset)
			if err == nil && (r.kind == kindPart || r.kind == kindCommit) {
				offset = r.next
				continue
			}
			var element Element
			if err == nil {
				element, err = a.decodeElement(r)
			}
			if err != nil {
				element, err = a.skipDamage(&window, Element{Offset: offset, Next: end}, err)
			}
			if !yield(element, err) {
				return
			}
			offset = element.Next
		}
	}
}

func (a *Archive) skipDamage(window *container.Window, lost Element, cause error) (Element, error) {
	if !errors.Is(cause, fault.ErrDamaged) {
		return lost, cause
	}
	next, err := window.Resume(lost.Offset+1, func(candidate int64) error {
		_, err := a.readRecord(window, candidate)
		return err
	})
	if err != nil {
		return lost, err
	} else if next < window.End {
		lost.Next = next
	}
	return lost, cause
}

// Find returns the last element of a name, or [ErrNotFound]. Damage that may hide
// a later one is an error too.
func (a *Archive) Find(name string) (Element, error) {
	last, doubt := Element{}, fmt.Errorf("%s: %q: %w", a.source.Path, name, ErrNotFound)
	for element, err := range a.Elements(0) {
		if err != nil {
			last, doubt = Element{}, err
		} else if element.Name == name {
			last, doubt = element, nil
		}
	}
	return last, doubt
}

// Open returns a reader of the contents, uncompressed. Reading anywhere costs at
// most 1 MiB of decompression.
func (e Element) Open() *io.SectionReader {
	return io.NewSectionReader(&contents{Element: e}, 0, e.Size)
}

// WriteTo streams the contents, uncompressed, to w.
func (e Element) WriteTo(w io.Writer) (int64, error) { return container.Copy(w, e.Open(), e.Size) }

// contents reads an element, whose chunks are its parts and then its rest.
type contents struct {
	Element

	mu       sync.Mutex
	parts    []container.Value // those found so far
	nextPart int64
	unpacked []byte
	holds    int64 // which chunk that is, plus 1
}

func (c *contents) ReadAt(p []byte, offset int64) (n int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for n < len(p) && err == nil {
		number, within := offset/partSize, offset%partSize
		var chunk io.ReaderAt
		if chunk, err = c.chunk(number); err == nil {
			var got int
			got, err = chunk.ReadAt(p[n:min(len(p), n+int(partSize-within))], within)
			n, offset = n+got, offset+int64(got)
		}
	}
	return n, err
}

func (c *contents) chunk(number int64) (io.ReaderAt, error) {
	stored, size := c.rest, min(partSize, c.Size-number*partSize)
	if size == partSize {
		if err := c.findParts(number); err != nil {
			return nil, err
		}
		stored = c.parts[number]
	}
	if !c.Gzip && stored.Size == size {
		return stored, nil
	}
	if c.holds != number+1 {
		if err := c.unpack(stored, size); err != nil {
			return nil, err
		}
		c.holds = number + 1
	}
	return bytes.NewReader(c.unpacked), nil
}

func (c *contents) findParts(last int64) error {
	if c.parts == nil {
		c.nextPart = c.Next - c.StoredSize
	}
	for int64(len(c.parts)) <= last {
		r, err := c.archive.readRecord(&container.Window{File: c.archive.medium, End: c.Offset}, c.nextPart)
		if err != nil {
			return err
		} else if r.kind != kindPart {
			return c.archive.source.Damage(r.at, "a part of the contents is missing")
		}
		r.value.Buffered = nil
		c.parts, c.nextPart = append(c.parts, r.value), r.next
	}
	return nil
}

var unpackers = sync.Pool{New: func() any { return new(gzip.Reader) }}

func (c *contents) unpack(stored container.Value, size int64) error {
	packed := make([]byte, stored.Size)
	if n, err := stored.ReadAt(packed, 0); n < len(packed) {
		return err
	}
	if int64(cap(c.unpacked)) < size {
		c.unpacked = make([]byte, size)
	}
	c.unpacked, c.holds = c.unpacked[:size], 0
	unpacker := unpackers.Get().(*gzip.Reader)
	defer unpackers.Put(unpacker)
	if c.Gzip && unpacker.Reset(bytes.NewReader(packed)) == nil {
		if _, err := io.ReadFull(unpacker, c.unpacked); err == nil {
			if _, err := io.ReadFull(unpacker, make([]byte, 1)); errors.Is(err, io.EOF) {
				return nil
			}
		}
	}
	return c.archive.source.Damage(stored.Start, "the contents are not of the length and the compression that their element states")
}
