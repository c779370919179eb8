package format

import (
	"fmt"
	"io"

	"github.com/seqfs/seqfs/internal/dataset/text"
)

// scanLines scans a format with a datum on each line. parse sets the message's
// time and items, and may tidy its Data. Lines that start with # are comments.
func scanLines(name string, input Input, parse func(m *Message) error, yield func(*Message) error) error {
	start := make([]byte, 4)
	n, _ := input.ReadAt(start, 0) // a read error comes again below
	if looksLike(start[:n]) != "" {
		return yield(&Message{Size: input.Size, Err: wrongFormat(name, start[:n])})
	}
	var m Message
	return text.Lines(io.NewSectionReader(input, 0, input.Size), input.Size, func(line text.Line) error {
		m = Message{Offset: line.Offset, Size: line.Size, Line: line.Number, Data: line.Text}
		if line.Text == nil {
			m.Err = fmt.Errorf("the line is longer than the limit of %d MiB", text.MaxLine>>20)
			return yield(&m)
		}
		if line.Text[0] == '#' {
			return nil
		}
		m.Err = parse(&m)
		m.Data = append(m.Data, '\n')
		return yield(&m)
	})
}
