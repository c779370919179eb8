package remote

import (
	"errors"
	"fmt"
	"io"
	"slices"
)

// comparer tells whether local files hold extents. Its one buffer keeps the bytes last read.
type comparer struct{ buffer []byte }

func (c *comparer) room(length int64) []byte {
	c.buffer = slices.Grow(c.buffer[:0], int(length))[:length]
	return c.buffer
}

func (c *comparer) read(name string, in io.ReaderAt, x extent) (same bool, err error) {
	err = readPart(name, in, c.room(x.length), x.start)
	return err == nil && digestOf(c.buffer) == x.hash, err
}

// holds counts what cannot be read as different.
func (c *comparer) holds(in io.ReaderAt, x extent) bool {
	same, _ := c.read("", in, x)
	return same
}

func readPart(name string, contents io.ReaderAt, p []byte, offset int64) error {
	n, err := contents.ReadAt(p, offset)
	if n == len(p) {
		return nil
	} else if err == nil || errors.Is(err, io.EOF) {
		return fmt.Errorf("%s was cut short while it was read; try again", name)
	}
	return err
}
