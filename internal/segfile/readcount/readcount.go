// Package readcount shows a directory a second time, read-only and never mapped,
// so that tests and benchmarks can count what is read from it.
package readcount

import (
	"errors"
	"io/fs"
	"strings"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
)

// View is the directory under another path.
type View struct {
	Path         string
	Reads, Bytes atomic.Int64
	// Close ends the view.
	Close func()
}

// Of counts the reads of those files under dir whose names end in suffix.
func Of(dir, suffix string) *View {
	v := &View{Path: dir + ".counted"}
	v.Close = disk.Attach(v.Path, backend{view: v, dir: dir, suffix: suffix})
	return v
}

type backend struct {
	disk.Backend // nil, as a reader changes nothing
	view         *View
	dir, suffix  string
}

func (b backend) real(path string) string { return b.dir + strings.TrimPrefix(path, b.view.Path) }

func (b backend) Stat(path string) (disk.Info, error)       { return disk.Stat(b.real(path)) }
func (b backend) ReadDir(path string) ([]disk.Entry, error) { return disk.ReadDir(b.real(path)) }

func (b backend) OpenFile(path string, _ int, _ fs.FileMode) (disk.File, error) {
	opened, err := disk.Open(b.real(path))
	if err != nil || !strings.HasSuffix(path, b.suffix) {
		return opened, err
	}
	return file{opened, b.view}, nil
}

type file struct {
	disk.File
	view *View
}

func (f file) Map(int64) (disk.Mapping, error) { return nil, errors.ErrUnsupported }

func (f file) ReadAt(p []byte, offset int64) (int, error) {
	f.view.Reads.Add(1)
	f.view.Bytes.Add(int64(len(p)))
	return f.File.ReadAt(p, offset)
}
