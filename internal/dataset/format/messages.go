package format

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

const (
	endMark    = "7777"
	windowSize = 1 << 20
	// maxHeld is the size of the largest message that is held in memory.
	maxHeld = 16 << 20
	// maxSlack is how much padding may come between the last section and the end
	// mark. It is less than any message, which a wrong length could swallow.
	maxSlack = 32
)

// window reads an input front to back, with looks further ahead.
type window struct {
	Input
	start int64
	held  []byte
	err   error // the first failed read
}

func (w *window) read(into []byte, offset int64) []byte {
	n, err := w.ReadAt(into, offset)
	if n < len(into) && w.err == nil {
		if w.err = err; errors.Is(err, io.EOF) {
			w.err = fmt.Errorf("the file shrank while it was read: %w", io.ErrUnexpectedEOF)
		}
	}
	return into[:n]
}

// hold returns all that is held from offset on, which is at least length bytes
// unless the input ends first.
func (w *window) hold(offset, length int64) []byte {
	if offset < w.start || min(offset+length, w.Size) > w.start+int64(len(w.held)) {
		length = min(max(length, windowSize), w.Size-offset)
		if int64(cap(w.held)) < length {
			w.held = make([]byte, length)
		}
		w.start, w.held = offset, w.read(w.held[:length], offset)
	}
	return w.held[offset-w.start:]
}

// peek returns length bytes, or nil if the input ends first. Only the start of
// a stretch longer than maxHeld is returned.
func (w *window) peek(offset, length int64) []byte {
	if length > w.Size-offset {
		return nil
	}
	if offset >= w.start && offset+length <= w.start+int64(len(w.held)) {
		return w.held[offset-w.start:][:length:length]
	}
	if found := w.read(make([]byte, min(length, maxHeld)), offset); w.err == nil {
		return found
	}
	return nil
}

// framing describes messages that start with a magic word, have their edition in
// byte 7, and end with "7777".
type framing struct {
	magic                     string
	firstEdition, lastEdition byte
	// parse sets Size only if the message's frame is sound.
	parse func(w *window, m *Message) error
}

// next finds the next start of a message, or else the end of the input.
func (f framing) next(w *window, from int64) int64 {
	for from < w.Size && w.err == nil {
		held := w.hold(from, 4096)
		found := bytes.Index(held, []byte(f.magic))
		if found < 0 {
			from += int64(max(len(held)-len(f.magic)+1, 1))
			continue
		}
		from += int64(found)
		if head := w.hold(from, 4096); len(head) < 8 || head[7] >= f.firstEdition && head[7] <= f.lastEdition {
			return from
		}
		from++
	}
	return w.Size
}

// isFiller tells padding, bulletin headers and record markers from the remains
// of a message.
func (f framing) isFiller(w *window, start, end int64) bool {
	const markerBytes = 16
	binary := 0
	for at := start; at < end && w.err == nil; {
		held := w.hold(at, 1)
		held = held[:min(int64(len(held)), end-at)]
		for _, b := range held {
			if (b < ' ' || b > '~') && !bytes.ContainsRune([]byte("\x00\x01\x03\t\n\r"), rune(b)) && b != 0xff {
				if binary++; binary > markerBytes {
					return false
				}
			}
		}
		at += int64(len(held))
	}
	if start == end {
		return true
	}
	length := min(end-start, int64(len(endMark)))
	last := w.peek(end-length, length)
	cutInMagic := end == w.Size && (bytes.HasSuffix(last, []byte(f.magic[:2])) || bytes.HasSuffix(last, []byte(f.magic[:3])))
	return !cutInMagic && (binary == 0 || string(last) != endMark)
}

func (f framing) scan(input Input, yield func(*Message) error) error {
	w := &window{Input: input}
	var m Message
	for done := int64(0); done < input.Size; done = m.Offset + m.Size {
		start := f.next(w, done)
		switch {
		case done == 0 && start == input.Size:
			m = Message{Size: start, Err: wrongFormat(f.magic, w.hold(0, 8))}
			if bytes.HasPrefix(w.hold(0, 8), []byte(f.magic)) {
				m.Err = fmt.Errorf("damaged message, or one of an unknown %s edition", f.magic)
			}
		case !f.isFiller(w, done, start):
			m = Message{Offset: done, Size: start - done,
				Err: fmt.Errorf("%d bytes that are no %s message: a damaged one, or another format", start-done, f.magic)}
		case start == input.Size:
			return w.err
		default:
			m = Message{Offset: start}
			if m.Err = f.parse(w, &m); m.Size == 0 {
				m.Size = f.next(w, start+1) - start
			} else if m.Size <= maxHeld {
				held := w.hold(start, m.Size)
				m.Data = held[:min(m.Size, int64(len(held)))]
			}
		}
		if w.err != nil {
			return w.err
		}
		if err := yield(&m); err != nil {
			return err
		}
	}
	return nil
}

var (
	errCutHeader = errors.New("message cut off in its header")
	errSections  = errors.New("damaged message: its sections do not add up to its length")
)

// checkEnd makes sure that a message of this size ends as it should.
func checkEnd(w *window, start, size int64) error {
	if size > w.Size-start {
		return fmt.Errorf("message cut off: it claims %d bytes, and %d are left", size, w.Size-start)
	}
	if size < 12 || string(w.peek(start+size-4, 4)) != endMark {
		return fmt.Errorf("damaged or cut-off message: no %s after the %d bytes that it claims", endMark, size)
	}
	return nil
}

// checkSections compares where the sections end with where the message does.
func checkSections(sectionsEnd, messageEnd int64) error {
	if slack := messageEnd - int64(len(endMark)) - sectionsEnd; slack < 0 || slack >= maxSlack {
		return errSections
	}
	return nil
}

// octets is a section, indexed from 1 as the WMO manuals do. What lies past its
// end reads as zero.
type octets []byte

func (o octets) unsigned(first, last int) (value int64) {
	if last > len(o) {
		return 0
	}
	for _, b := range o[first-1 : last] {
		value = value<<8 | int64(b)
	}
	return value
}

func (o octets) at(position int) int64 { return o.unsigned(position, position) }

// signed reads a sign bit and a magnitude.
func (o octets) signed(first, last int) int64 {
	value, sign := o.unsigned(first, last), int64(1)<<(8*(last-first+1)-1)
	if value&sign != 0 {
		return sign - value
	}
	return value
}

// missing reports whether all bits are set.
func (o octets) missing(first, last int) bool {
	return o.unsigned(first, last) == 1<<(8*(last-first+1))-1
}

func (o octets) erase(first, last int) { clear(o[min(first-1, len(o)):min(last, len(o))]) }
