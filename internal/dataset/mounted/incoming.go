package mounted

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/ingest"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/tree"
)

// lingering is how long a name that starts with a dot outlasts its file, for programs
// such as rsync that write under one and then rename it.
const lingering = 10 * time.Second

// incoming is a file in "import". Each close imports what is new in it, since the last
// close cannot be told from the others, and only a close can report a failure.
type incoming struct {
	writer *writer
	node   *node

	mutex   sync.Mutex
	attr    tree.Attr
	name    string
	spool   disk.File // nil unless it is open
	opens   int
	written bool // since the last import
	tried   bool
	settled int64
	// broken is the failure of a write, after which nothing is imported.
	broken, failure       error
	rejected, conflicting int64
	// stored is the datum that an earlier close made of a whole file.
	stored *sidecar.Record
}

func (w *writer) incoming(id tree.ID) *incoming {
	w.arrivals.Lock()
	defer w.arrivals.Unlock()
	return w.byID[id]
}

func (w *writer) isImport(dir tree.ID) bool {
	n, err := w.node(dir)
	return err == nil && n.kind == importDir
}

func (w *writer) Create(dir tree.ID, name string, file tree.NewFile) (tree.Attr, error) {
	if !w.isImport(dir) || !file.Mode.IsRegular() {
		return tree.Attr{}, errUnchangeable
	}
	w.arrivals.Lock()
	defer w.arrivals.Unlock()
	if w.byName[name] != nil {
		return tree.Attr{}, syscall.EEXIST
	}
	w.serial++
	in := &incoming{writer: w, name: name, node: w.intern(&node{key: key{kind: incomingFile, version: w.serial}, modified: time.Now()})}
	in.attr = w.attr(in.node)
	in.attr.Mode, in.attr.UID, in.attr.GID = file.Mode, file.UID, file.GID
	w.byID[in.node.id], w.byName[name] = in, in
	return in.attr, nil
}

func (w *writer) Lookup(dir tree.ID, name string) (tree.Attr, error) {
	if !w.isImport(dir) {
		return w.Tree.Lookup(dir, name)
	}
	w.arrivals.Lock()
	in := w.byName[name]
	w.arrivals.Unlock()
	if in == nil {
		return tree.Attr{}, syscall.ENOENT
	}
	return w.Stat(in.node.id)
}

func (w *writer) Stat(id tree.ID) (tree.Attr, error) {
	if in := w.incoming(id); in != nil {
		in.mutex.Lock()
		defer in.mutex.Unlock()
		return in.attr, nil
	}
	return w.Tree.Stat(id)
}

// Forget leaves a file in "import" to its timer, since its name may yet be looked up.
func (w *writer) Forget(id tree.ID) {
	if w.incoming(id) == nil {
		w.Tree.Forget(id)
	}
}

func (w *writer) discard(in *incoming) {
	w.unname(in)
	w.Tree.Forget(in.node.id)
	w.arrivals.Lock()
	defer w.arrivals.Unlock()
	delete(w.byID, in.node.id)
}

func (w *writer) unname(in *incoming) {
	w.arrivals.Lock()
	defer w.arrivals.Unlock()
	for name, named := range w.byName {
		if named == in {
			delete(w.byName, name)
		}
	}
}

func (w *writer) withdraw(name string) error {
	w.arrivals.Lock()
	defer w.arrivals.Unlock()
	if w.byName[name] == nil {
		return syscall.ENOENT
	}
	delete(w.byName, name)
	return nil
}

// Rename only frees the old name, as a file that is imported has none.
func (w *writer) Rename(fromDir tree.ID, fromName string, toDir tree.ID, _ string, mode tree.RenameMode) error {
	if !w.isImport(fromDir) || !w.isImport(toDir) || mode == tree.Exchange {
		return errUnchangeable
	}
	return w.withdraw(fromName)
}

func (w *writer) SetAttr(id tree.ID, change tree.AttrChange) (tree.Attr, error) {
	in := w.incoming(id)
	if in == nil {
		return tree.Attr{}, errUnchangeable
	}
	in.mutex.Lock()
	defer in.mutex.Unlock()
	if change.Size != nil && *change.Size != in.attr.Size {
		if in.spool == nil || *change.Size < in.settled {
			return tree.Attr{}, syscall.EBUSY
		}
		if err := in.spool.Truncate(*change.Size); err != nil {
			return tree.Attr{}, err
		}
		in.attr.Size, in.written = *change.Size, true
	}
	if change.Mode != nil {
		in.attr.Mode = *change.Mode & fs.ModePerm
	}
	if change.Mtime != nil {
		in.attr.Mtime, in.written = *change.Mtime, in.written || in.stored != nil
	}
	return in.attr, nil
}

func (w *writer) Open(id tree.ID, flag int) (tree.Handle, error) {
	in := w.incoming(id)
	if in == nil {
		return w.Tree.Open(id, flag)
	}
	in.mutex.Lock()
	defer in.mutex.Unlock()
	switch {
	case in.tried && in.spool == nil && flag&syscall.O_ACCMODE == syscall.O_RDONLY:
		return spent{}, nil
	case in.tried && in.spool == nil:
		w.unname(in)
		return nil, errChanged
	case in.spool != nil && flag&syscall.O_ACCMODE != syscall.O_RDONLY:
		return nil, syscall.EBUSY // two writers of one name would tear each other's data
	case in.spool == nil:
		var err error
		if in.spool, err = w.d.Scratch(false); err != nil {
			return nil, err
		}
	}
	in.opens++
	return in, nil
}

// spent is a file that is opened after its import, only to set its attributes.
type spent struct{}

func (spent) ReadAt([]byte, int64) (int, error)  { return 0, syscall.ENODATA }
func (spent) WriteAt([]byte, int64) (int, error) { return 0, syscall.EBADF }
func (spent) Flush() error                       { return nil }
func (spent) Close() error                       { return nil }

func (in *incoming) ReadAt(p []byte, offset int64) (int, error) {
	n, err := in.spool.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (in *incoming) WriteAt(p []byte, offset int64) (int, error) {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	if offset < in.settled {
		return 0, fmt.Errorf("%w: those bytes are imported already", syscall.EPERM)
	}
	n, err := in.spool.WriteAt(p, offset)
	if in.written, in.attr.Size, in.attr.Mtime = true, max(in.attr.Size, offset+int64(n)), time.Now(); err != nil {
		in.broken = err
	}
	return n, err
}

func (in *incoming) Flush() error {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	if in.written {
		in.settle()
	}
	return in.failure
}

func (in *incoming) Close() error {
	in.mutex.Lock()
	defer in.mutex.Unlock()
	if in.opens--; in.opens > 0 {
		return nil
	}
	var err error
	if in.written || !in.tried {
		in.settle()
		err = in.failure
	}
	time.AfterFunc(lingering, func() { in.writer.discard(in) })
	err = errors.Join(err, in.spool.Close())
	in.spool = nil
	return err
}

func (in *incoming) settle() {
	in.written, in.tried = false, true
	if in.failure = in.broken; in.failure == nil {
		in.failure = in.importNew()
	}
	if in.writer.changed(); !strings.HasPrefix(in.name, ".") {
		in.writer.unname(in)
	}
}

func (in *incoming) importNew() error {
	d, err := in.writer.current()
	if err != nil {
		return err
	}
	if err := in.retract(d); err != nil {
		return err
	}
	if in.attr.Size == in.settled && !d.Config.Format.WholeFile {
		return in.failure
	}
	importer, err := ingest.New(context.Background(), d, ingest.Options{})
	if err != nil {
		return err
	}
	label, size := ".seqfs/import/"+in.name, in.attr.Size-in.settled
	input := format.Input{ReaderAt: io.NewSectionReader(in.spool, in.settled, size), Size: size, Name: in.name, ModTime: in.attr.Mtime}
	settled, err := importer.Scan(label, input)
	if err = importer.Finish(err); err != nil {
		d.Warn(err)
		return err
	}
	// A message that is cut off now may be whole by the next close.
	rejected := importer.Rejected
	if d.Config.Format.WholeFile {
		in.stored = importer.Last
	} else if in.settled += settled; settled < size {
		rejected--
	}
	in.rejected, in.conflicting = in.rejected+rejected, in.conflicting+importer.Conflicting
	switch {
	case in.rejected > 0 || importer.Rejected > 0:
		return fmt.Errorf("%s: some of it was rejected: %w", label, syscall.EINVAL)
	case in.conflicting > 0:
		err = fmt.Errorf("%s: %d data were left out, as duplicates of data with other bytes: %w", label, in.conflicting, syscall.EEXIST)
		d.Warn(err)
	}
	return err
}

// retract deletes what an earlier close made of a file that turned out to go on.
func (in *incoming) retract(d *storage.Dataset) error {
	stored := in.stored
	if in.stored = nil; d.Config.Format.WholeFile {
		in.rejected, in.conflicting = 0, 0
	}
	if stored == nil {
		return nil
	}
	p, _ := d.PeriodOf(stored.Time)
	err := in.writer.delete(p, func(found storage.Datum) bool {
		return found.Checksum == stored.Checksum && found.Time == stored.Time && found.Items.Get(format.FileName) == in.name
	})
	if errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}
