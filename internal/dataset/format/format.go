// Package format finds the data in a file, and their metadata. Each format is one
// file that calls register.
package format

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

// Format is one kind of data.
type Format struct {
	// Name is also the extension of its segments.
	Name string
	// Unique tells any two different data apart.
	Unique []string
	// Label lists the items that make a readable name for a datum.
	Label []string
	// Fields is set when items are named by the data, and hold plain text.
	Fields bool
	// Text is set when a datum is a line.
	Text bool
	// WholeFile is set when a datum is a file, whose end nothing else marks.
	WholeFile bool
	// ContentIdentifies is set when the metadata cannot tell two data apart.
	ContentIdentifies bool
	// Revised is set when a datum counts its corrections.
	Revised bool
	// Scan calls yield for each datum and each stretch of bad input, in order. It
	// fails only if reading or yield does.
	Scan func(input Input, options Options, yield func(*Message) error) error
}

// Options are the settings that steer a scan.
type Options struct {
	TimeField   string
	TimeUnit    time.Duration
	TimePattern *TimePattern
}

// Input is a file to scan.
type Input struct {
	io.ReaderAt
	Size    int64
	Name    string // without directories
	ModTime time.Time
}

// Message is a datum, or with Err set some input that is none.
type Message struct {
	// Offset and Size place it in the input.
	Offset, Size int64
	Line         int // 0 unless the format is text
	// Data is what to store, and lasts until yield returns. It is nil when the
	// bytes are too many to hold, and must be read from the input.
	Data  []byte
	Time  time.Time
	Items meta.Set
	// RevisionAt, unless 0, is the byte of Data that counts corrections.
	RevisionAt int
	Err        error
}

// Reader returns the bytes to store.
func (m *Message) Reader(input Input) io.Reader {
	if m.Data != nil {
		return bytes.NewReader(m.Data)
	}
	return io.NewSectionReader(input, m.Offset, m.Size)
}

var formats = map[string]*Format{}

func register(format Format) *Format {
	formats[format.Name] = &format
	return &format
}

// Named returns nil for a format that does not exist.
func Named(name string) *Format { return formats[name] }

// Names lists the formats.
func Names() []string { return slices.Sorted(maps.Keys(formats)) }

var signatures = []struct{ start, what string }{
	{"GRIB", "GRIB"}, {"BUFR", "BUFR"}, {"\x1f\x8b", "gzip, to be unpacked first"}, {"PK\x03\x04", "zip, to be unpacked first"},
	{"BZh", "bzip2, to be unpacked first"}, {"\x28\xb5\x2f\xfd", "zstd, to be unpacked first"}, {"\x89HDF", "HDF5"}, {"CDF\x01", "netCDF"},
}

// looksLike names the format of a file that starts so, if it is a well-known one.
func looksLike(start []byte) string {
	for _, signature := range signatures {
		if bytes.HasPrefix(start, []byte(signature.start)) {
			return signature.what
		}
	}
	return ""
}

func wrongFormat(wanted string, start []byte) error {
	if what := looksLike(start); what != "" {
		return fmt.Errorf("not a %s file: it looks like %s", wanted, what)
	}
	return fmt.Errorf("not a %s file: no message found in it", wanted)
}
