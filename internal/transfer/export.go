package transfer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

// ExportOptions steers [ExportDir] and [ExportTar].
type ExportOptions struct {
	Options
	// From is the directory of the tree whose contents are exported, or a single file.
	From string
	// DryRun makes [ExportDir] read all and write nothing.
	DryRun bool
}

// exporter is what both kinds of export share.
type exporter struct {
	job
	ctx  context.Context
	tree tree.Tree
	top  tree.Attr
	// only is the name of top, if that is not a directory.
	only   string
	links  linkTable
	buffer []byte
}

// exported is an entry with all that describes it.
type exported struct {
	path, name string
	tree.Attr
	target string
	xattrs []xattr
	// linkTo is the path under which the file was exported before, if it was.
	linkTo string
}

// entryError spoils one entry, where any other error ends the export.
type entryError struct{ error }

func (e entryError) Unwrap() error { return e.error }

// errLeftOut is for an entry that was passed over with a warning, and is no loss.
var errLeftOut = errors.New("left out")

func newExporter(ctx context.Context, t tree.Tree, options ExportOptions, bufferSize int) (*exporter, error) {
	var only string
	top, err := treeops.Find(t, options.From)
	if err != nil {
		file, fileErr := tree.ResolveLink(t, options.From)
		if fileErr != nil || file.Mode.IsDir() {
			return nil, err
		}
		top = file
		_, only = splitPath(options.From)
	}
	if reporter, ok := t.(tree.Reporter); ok && options.Progress != nil && top.ID == tree.Root {
		if usage, err := reporter.Usage(); err == nil {
			options.Progress.AddTotal(usage.ContentBytes)
		}
	}
	return &exporter{job: newJob(options.Options), ctx: ctx, tree: t, top: top, only: only, buffer: make([]byte, bufferSize)}, nil
}

func (e *exporter) eachEntry(visit func(path string, entry tree.Entry) error) error {
	if e.only == "" {
		return tree.Walk(e.tree, e.top.ID, visit)
	}
	if err := visit(e.only, tree.Entry{Name: e.only, Attr: e.top}); !errors.Is(err, fs.SkipDir) {
		return err
	}
	return nil
}

// walk calls write for each entry that can be read and whose name is safe.
func (e *exporter) walk(write func(*exported) error) error {
	defer e.links.close()
	return e.eachEntry(func(path string, entry tree.Entry) error {
		if err := e.ctx.Err(); err != nil {
			return err
		}
		file, err := e.read(path, entry)
		if err == nil {
			err = write(&file)
		}
		var spoilt entryError
		switch {
		case errors.Is(err, errLeftOut):
			return fs.SkipDir
		case errors.As(err, &spoilt) && e.vanished(entry.Attr.ID, spoilt):
			e.Warn(describe(path, errors.New("removed during the export")))
			return fs.SkipDir
		case errors.As(err, &spoilt):
			e.reject(path, spoilt.error)
			return fs.SkipDir
		case err != nil:
			return describe(path, err)
		case file.Mode.IsDir():
			e.summary.Directories++
			return nil
		}
		e.summary.Files++
		if file.linkTo == "" && file.Mode.IsRegular() {
			e.summary.Bytes += file.Size
		}
		if file.linkTo == "" && file.Links > 1 {
			return e.links.add(identity{inode: uint64(file.ID)}, path)
		}
		return nil
	})
}

func (e *exporter) vanished(id tree.ID, cause error) bool {
	gone := func(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ESTALE) }
	if !gone(cause) {
		return false
	}
	_, err := e.tree.Stat(id)
	return gone(err)
}

func (e *exporter) read(path string, entry tree.Entry) (file exported, err error) {
	file = exported{path: path, name: entry.Name, Attr: entry.Attr}
	if err := errors.Join(treeops.CheckName(entry.Name), entry.Err); err != nil {
		return file, entryError{err}
	}
	if file.Links > 1 && !file.Mode.IsDir() {
		if file.linkTo, err = e.links.find(identity{inode: uint64(file.ID)}); err != nil {
			return file, err
		}
	}
	if file.Mode.Type() == fs.ModeSymlink {
		if file.target, err = tree.ReadLink(e.tree, file.Attr); err != nil {
			return file, entryError{err}
		}
	}
	if file.xattrs, err = e.readXattrs(file.ID); err != nil {
		e.reject(path, fmt.Errorf("exported without its extended attributes: %w", err))
	}
	return file, nil
}

func (e *exporter) readXattrs(id tree.ID) ([]xattr, error) {
	reader, ok := e.tree.(tree.XattrReader)
	if !ok {
		return nil, nil
	}
	names, err := reader.XattrNames(id)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil // removed meanwhile, which reading its contents will show
	} else if err != nil {
		return nil, err
	}
	var xattrs []xattr
	for _, name := range names {
		value, err := reader.Xattr(id, name)
		if err != nil {
			return nil, err
		}
		xattrs = append(xattrs, xattr{name, value})
	}
	return xattrs, nil
}

// span is a run of data in a file.
type span struct{ start, end int64 }

// eachSpan calls visit for a file's runs of data. Its own errors are [entryError].
func (e *exporter) eachSpan(file *exported, visit func(span) error) error {
	sparse, ok := e.tree.(tree.Sparse)
	if !ok || file.Allocated >= file.Size {
		return visit(span{0, file.Size})
	}
	for offset := int64(0); offset < file.Size; {
		start, end, err := sparse.NextData(file.ID, offset)
		if err != nil {
			return entryError{err}
		}
		if end = min(end, file.Size); start >= end {
			break
		}
		if err := visit(span{start, end}); err != nil {
			return err
		}
		offset = end
	}
	return nil
}

// copySpan passes a run of data to write, a buffer at a time. A failed read is an [entryError].
func (e *exporter) copySpan(id tree.ID, run span, write func(data []byte, offset int64) error) error {
	for offset := run.start; offset < run.end; {
		if err := e.ctx.Err(); err != nil {
			return err
		}
		data := e.buffer[:min(int64(len(e.buffer)), run.end-offset)]
		if n, err := e.tree.ReadAt(id, data, offset); err != nil {
			return entryError{err}
		} else if n < len(data) {
			return entryError{errors.New("shrank during the export; export it again")}
		}
		if err := write(data, offset); err != nil {
			return err
		}
		offset += int64(len(data))
		e.advance(int64(len(data)))
	}
	return nil
}
