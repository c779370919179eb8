package segfile

import (
	"io"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
)

// Parts collects the parts of a [disk.Snapshot], which stay readable when their
// files are removed.
type Parts struct {
	List  []disk.Part
	files []*File
}

// AddFile takes over a file that only grows, to show size bytes of it. head
// stands in for its first bytes, which may change.
func (p *Parts) AddFile(name string, file disk.File, size int64, lineage string, head []byte) error {
	info, err := file.Stat()
	if err != nil {
		file.Close()
		return err
	}
	held := New(file, size)
	p.files = append(p.files, held)
	p.List = append(p.List, disk.Part{Name: name, Mode: info.Mode, ModTime: info.ModTime, Size: size,
		Lineage: lineage, Volatile: int64(len(head)), Open: part{head, held, size}.open})
	return nil
}

// AddBytes adds a small file.
func (p *Parts) AddBytes(name string, contents []byte) {
	size := int64(len(contents))
	p.List = append(p.List, disk.Part{Name: name, Mode: 0o600, ModTime: time.Unix(0, 0), Size: size,
		Open: part{head: contents, size: size}.open})
}

// Snapshot returns the parts as a store's.
func (p *Parts) Snapshot(storeID string) *disk.Snapshot {
	return &disk.Snapshot{StoreID: storeID, Parts: p.List, Release: p.Release}
}

// Release frees the files.
func (p *Parts) Release() error {
	for _, file := range p.files {
		file.Close()
	}
	return nil
}

type part struct {
	head []byte
	file *File
	size int64
}

func (p part) open() (disk.ReaderAtCloser, error) { return p, nil }
func (p part) Close() error                       { return nil }

func (p part) ReadAt(into []byte, offset int64) (int, error) {
	wanted := len(into)
	into = into[:max(0, min(int64(wanted), p.size-offset))]
	n := copy(into, p.head[min(offset, int64(len(p.head))):])
	if n < len(into) {
		if err := p.file.Read(into[n:], offset+int64(n)); err != nil {
			return n, err
		}
	}
	if len(into) < wanted {
		return len(into), io.EOF
	}
	return wanted, nil
}
