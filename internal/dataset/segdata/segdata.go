// Package segdata reads and writes the bytes of a segment: one file of data back
// to back, which may be gzipped, or a directory with a numbered file for each
// datum. It also reads arkimet's tar and zip segments.
package segdata

import (
	"archive/zip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// Kind is how a segment is kept.
type Kind int

// The kinds. All but the first two can only be read.
const (
	Concat Kind = iota
	Dir
	Gzip
	Tar
	Zip
)

// Suffixes follow a segment's name, in the order of the kinds from Gzip on.
var Suffixes = []string{".gz", ".tar", ".zip"}

// GzipIndexSuffix follows the name of a gzipped segment.
const GzipIndexSuffix = ".idx"

// Place is where a segment's bytes are.
type Place struct {
	Path string
	Kind Kind
	disk.Info
}

// Find returns the zero Place if there is no segment at path.
func Find(path string) (Place, error) {
	for i, suffix := range append([]string{""}, Suffixes...) {
		info, err := disk.Stat(path + suffix)
		switch {
		case errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR):
		case err != nil:
			return Place{}, err
		case i > 0:
			return Place{path + suffix, Gzip + Kind(i-1), info}, nil
		case info.Mode.IsDir():
			return Place{path, Dir, info}, nil
		default:
			return Place{path, Concat, info}, nil
		}
	}
	return Place{}, nil
}

// Numbered reports whether a datum is found by its number rather than by its offset.
func (k Kind) Numbered() bool { return k == Dir || k == Zip }

// Reader is an open segment. It may be used concurrently.
type Reader struct {
	Place
	// Retired, if set, is where a directory goes when another takes its place.
	Retired string

	extension string
	file      disk.File
	gzip      *gzipReader
	zipped    map[int64]*zip.File

	namesMu sync.Mutex
	names   map[int64]string // of files that have more than their number for a name
}

// Open opens a segment whose format has this extension, such as ".grib".
func Open(place Place, extension string) (_ *Reader, err error) {
	r := &Reader{Place: place, extension: extension}
	if place.Kind == Dir {
		return r, nil
	}
	if r.file, err = disk.Open(place.Path); err != nil {
		return nil, err
	}
	switch r.Info, err = r.file.Stat(); {
	case err != nil:
	case place.Kind == Gzip:
		r.gzip, err = openGzip(r.file, r.Size)
	case place.Kind == Zip:
		err = r.openZip()
	}
	if err != nil {
		return nil, errors.Join(err, r.file.Close())
	}
	return r, nil
}

func (r *Reader) openZip() error {
	archive, err := zip.NewReader(r.file, r.Size)
	if err != nil {
		return fmt.Errorf("%s: %w: %w", r.Path, fault.ErrDamaged, err)
	}
	r.zipped = map[int64]*zip.File{}
	for _, member := range archive.File {
		if number, ok := numberOf(filepath.Base(member.Name)); ok {
			r.zipped[number] = member
		}
	}
	return nil
}

// Close frees the segment.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}

// Length is the size of the data of a segment that is not numbered.
func (r *Reader) Length() (int64, error) {
	if r.gzip != nil {
		return r.gzip.length()
	}
	return r.Size, nil
}

// Read fills p from the datum at offset, past its first skip bytes. Unless the
// segment is numbered, p may reach into the data that follow.
func (r *Reader) Read(p []byte, offset, skip int64) error {
	var n int
	var err error
	switch r.Kind {
	case Dir:
		n, err = r.readMember(p, offset, skip)
	case Zip:
		n, err = r.readZipped(p, offset, skip)
	case Gzip:
		n, err = r.gzip.ReadAt(p, offset+skip)
	default:
		n, err = r.file.ReadAt(p, offset+skip)
	}
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, fs.ErrNotExist):
		return r.Damage(offset, "data that the index lists are not there")
	}
	return err
}

// Damage describes damage to the datum at offset.
func (r *Reader) Damage(offset int64, cause string) error {
	if r.Kind.Numbered() {
		return fmt.Errorf("%s: %w in file number %d: %s", r.Path, fault.ErrDamaged, offset, cause)
	}
	return &fault.Damage{Path: r.Path, Offset: offset, Cause: cause}
}

// Section returns size bytes from the datum at offset on.
func (r *Reader) Section(offset, size int64) *io.SectionReader {
	return io.NewSectionReader(datumReader{r, offset}, 0, size)
}

type datumReader struct {
	segment *Reader
	offset  int64
}

func (d datumReader) ReadAt(p []byte, skip int64) (int, error) {
	if err := d.segment.Read(p, d.offset, skip); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (r *Reader) readZipped(p []byte, number, skip int64) (int, error) {
	if r.zipped[number] == nil {
		return 0, fs.ErrNotExist
	}
	member, err := r.zipped[number].Open()
	if err != nil {
		return 0, r.Damage(number, err.Error())
	}
	defer member.Close()
	if _, err := io.CopyN(io.Discard, member, skip); err != nil {
		return 0, err
	}
	return io.ReadFull(member, p)
}

// numberOf reads the number of "000012.grib" or "000012-photo.jpg".
func numberOf(name string) (int64, bool) {
	end := strings.IndexAny(name, ".-")
	if end < 6 {
		return 0, false
	}
	number, err := strconv.ParseUint(name[:end], 10, 60)
	return int64(number), err == nil
}

// MemberName names a file in a directory. A datum with a name of its own keeps
// it there, so that the sidecars can be rebuilt.
func MemberName(number int64, ownName, extension string) string {
	if ownName == "" {
		return fmt.Sprintf("%06d%s", number, extension)
	}
	name := fmt.Sprintf("%06d-%s", number, strings.ReplaceAll(ownName, "/", "_"))
	return name[:min(len(name), 255)]
}
