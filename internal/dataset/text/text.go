// Package text reads lines however an editor saved them: as UTF-8, UTF-16 or
// UTF-32, with or without a byte-order mark, and with any line ending.
package text

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxLine is the length of the longest line, in bytes.
const MaxLine = 16 << 20

// Line is one line that is not blank.
type Line struct {
	Number int
	// Offset and Size place it, with its ending, in the input as UTF-8.
	Offset, Size int64
	// Text has no space at either end, and lasts until the next line is read. It
	// is nil for a line longer than [MaxLine].
	Text []byte
}

const byteOrderMark = "\uFEFF"

// IsWide reports whether text that starts so is UTF-16 or UTF-32.
func IsWide(start []byte) bool { return wideEncoding(start) != nil }

func wideEncoding(start []byte) encoding.Encoding {
	var b [4]byte
	n := copy(b[:], start)
	switch {
	case n == 4 && b == [4]byte{0xff, 0xfe, 0, 0}:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case b == [4]byte{0, 0, 0xfe, 0xff}:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case b[0] == 0xff && b[1] == 0xfe, n == 4 && b[0] != 0 && b[1] == 0 && b[2] != 0 && b[3] == 0:
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	case b[0] == 0xfe && b[1] == 0xff, b[0] == 0 && b[1] != 0 && b[2] == 0 && b[3] != 0:
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	}
	return nil
}

// AsUTF8 buffers input, and decodes it if it is UTF-16 or UTF-32.
func AsUTF8(input io.Reader, bufferSize int) *bufio.Reader {
	reader := bufio.NewReaderSize(input, bufferSize)
	start, _ := reader.Peek(4) // a read error comes again with the next read
	if wide := wideEncoding(start); wide != nil {
		return bufio.NewReaderSize(wide.NewDecoder().Reader(reader), bufferSize)
	}
	return reader
}

// IsSpace counts byte-order marks and the end-of-file mark of DOS as space too.
func IsSpace(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' || r == 0x1a }

// Trim removes space from both ends.
func Trim(text []byte) []byte { return bytes.TrimFunc(text, IsSpace) }

// Lines calls yield for each line that is not blank, until it returns an error.
// size is a hint of the input's length.
func Lines(input io.Reader, size int64, yield func(Line) error) error {
	reader := AsUTF8(input, int(min(size+16, 256<<10)))
	var offset int64
	var raw []byte
	for number := 1; ; number++ {
		var size int64
		var err error
		if raw, size, err = readLine(reader, raw[:0]); err != nil || size == 0 {
			return err
		}
		line := Line{Number: number, Offset: offset, Size: size}
		offset += size
		if len(raw) <= MaxLine {
			if line.Text = Trim(raw); len(line.Text) == 0 {
				continue
			}
			if bytes.HasPrefix(raw, []byte(byteOrderMark)) {
				line.Offset, line.Size = line.Offset+int64(len(byteOrderMark)), line.Size-int64(len(byteOrderMark))
			}
		}
		if err := yield(line); err != nil {
			return err
		}
	}
}

// readLine stops collecting a line once it is too long, but reads to its end.
func readLine(reader *bufio.Reader, line []byte) (_ []byte, size int64, err error) {
	for {
		if _, err := reader.Peek(1); errors.Is(err, io.EOF) {
			return line, size, nil
		} else if err != nil {
			return nil, 0, err
		}
		buffered, _ := reader.Peek(min(reader.Buffered(), 4096))
		end := bytes.IndexByte(buffered, '\n')
		if end < 0 {
			end = len(buffered)
		}
		if cr := bytes.IndexByte(buffered[:end], '\r'); cr >= 0 {
			end = cr
		}
		if len(line) <= MaxLine {
			line = append(line, buffered[:end]...)
		}
		size += int64(end)
		_, _ = reader.Discard(end) // all of it is buffered
		if end == len(buffered) {
			continue
		}
		ending, _ := reader.ReadByte()
		if ending == '\r' {
			if next, _ := reader.Peek(1); len(next) == 1 && next[0] == '\n' {
				_, _ = reader.Discard(1)
				size++
			}
		}
		return line, size + 1, nil
	}
}
