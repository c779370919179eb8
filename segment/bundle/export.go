package bundle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/unixmode"
)

// The defaults of an [Exporter].
const (
	DefaultIndexName = "default"
	DefaultMaxSize   = 4_000_000_000
)

// ErrChanged marks a source file that changed while it was being exported.
var ErrChanged = errors.New("changed while it was being read")

// Exporter turns a directory into bundles. It leaves out whatever is named like
// ".tantivy-*.lock" or ".tmp*". Hard links become separate files, and extended
// attributes are not kept.
type Exporter struct {
	// Source is the directory to export.
	Source string
	// Output is the folder for the bundles, which is made if it is missing.
	Output string
	// IndexName says which index the bundles belong to; [DefaultIndexName] if empty.
	IndexName string
	// MaxSize is how many bytes of files, before compression, go into one bundle;
	// [DefaultMaxSize] if 0. A larger file gets a bundle to itself.
	MaxSize int64
	// Compress stores the contents in blocks of zstd, those that shrink.
	Compress bool
	// Skipped, if set, is told of each file that cannot be read or has changed
	// meanwhile, and the export goes on without it. If not, such a file ends it.
	Skipped func(error)
	// Ignored, if set, is told the path of all that is left out by design: for its
	// name, or for being Output.
	Ignored func(path string)
	// Progress, if set, is told how many bytes are done. The total is 0, for unknown.
	Progress func(done, total int64)
}

// Commit writes a new bundle, or several if MaxSize asks for it, and returns their
// paths. With names, which are paths within Source, it holds only those and what
// is under them. A bundle appears whole and durable or not at all; those that were
// published before an error are returned with it.
func (e *Exporter) Commit(ctx context.Context, names ...string) ([]string, error) {
	x := export{Exporter: *e, ctx: ctx}
	x.IndexName, x.MaxSize = cmp.Or(e.IndexName, DefaultIndexName), cmp.Or(e.MaxSize, DefaultMaxSize)
	if x.MaxSize < 0 {
		return nil, fmt.Errorf("a bundle's largest size cannot be %d; give a size above 0", x.MaxSize)
	}
	wanted, err := selectPaths(names)
	if err != nil {
		return nil, err
	}
	source, err := os.OpenFile(e.Source, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("%w; name a directory to export", err)
	}
	defer source.Close()
	var stat unix.Stat_t
	if err := unix.Fstat(int(source.Fd()), &stat); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: e.Source, Err: err}
	}
	if x.builder, err = startBundle(e.Output, x.IndexName, bundlefile.ID{}); err != nil {
		return nil, err
	}
	defer func() { x.builder.Close() }()
	if info, err := disk.Stat(e.Output); err == nil && disk.IsLocal(e.Output) {
		x.output = info.Identity
	}
	children, err := source.ReadDir(-1)
	if err == nil {
		err = x.addDir(source, children, entryOf("", &stat), wanted)
	}
	if err == nil {
		err = x.publish()
	}
	return x.published, err
}

var clock bundlefile.Clock

// startBundle begins a bundle that is newer than seen and than all in its folder.
func startBundle(folder, indexName string, seen bundlefile.ID) (*bundlefile.Builder, error) {
	if len(indexName) > bundlefile.MaxIndexName {
		return nil, fmt.Errorf("the index name has %d bytes; choose one of at most %d", len(indexName), bundlefile.MaxIndexName)
	}
	if err := disk.MkdirAll(folder, 0o777); err != nil {
		return nil, fmt.Errorf("%w; name a folder for the bundles", err)
	}
	bundlefile.Sweep(folder)
	newest, err := bundlefile.Newest(folder)
	if err != nil {
		return nil, err
	}
	id, err := clock.Next(time.Now(), seen.Max(newest))
	if err != nil {
		return nil, err
	}
	return bundlefile.NewBuilder(folder, id, indexName)
}

// selection is the names to export from a directory; nil means all.
type selection map[string]selection

func selectPaths(paths []string) (selection, error) {
	if len(paths) == 0 {
		return nil, nil
	}
	top := selection{}
	for _, path := range paths {
		names, err := splitPath(path)
		if err != nil {
			return nil, err
		}
		for i, at := 0, top; at != nil; i++ {
			if _, known := at[names[i]]; i == len(names)-1 {
				at[names[i]] = nil
			} else if !known {
				at[names[i]] = selection{}
			}
			at = at[names[i]]
		}
	}
	return top, nil
}

// export is one commit under way.
type export struct {
	Exporter
	ctx       context.Context
	output    disk.Identity
	builder   *bundlefile.Builder
	inside    []bundlefile.Entry
	published []string
	done      int64
}

func entryOf(name string, stat *unix.Stat_t) bundlefile.Entry {
	entry := bundlefile.Entry{Name: name, Mode: unixmode.From(stat.Mode), UID: stat.Uid, GID: stat.Gid, Device: uint32(stat.Rdev)}
	entry.SetMtime(time.Unix(stat.Mtim.Unix()))
	return entry
}

func ignored(name string) bool {
	lock, isTantivys := strings.CutPrefix(name, ".tantivy-")
	return isTantivys && strings.HasSuffix(lock, ".lock") || strings.HasPrefix(name, ".tmp")
}

func (x *export) ignore(dir *os.File, name string) {
	if x.Ignored != nil {
		x.Ignored(filepath.Join(dir.Name(), name))
	}
}

func (x *export) skip(dir *os.File, name string, cause error) error {
	remedy := "export again once it can be read"
	if errors.Is(cause, ErrChanged) {
		remedy = "export again when nothing is writing to it"
	}
	err := fmt.Errorf("%s: %w; %s", filepath.Join(dir.Name(), name), cause, remedy)
	if x.Skipped == nil {
		return err
	}
	x.Skipped(err)
	return nil
}

func (x *export) addDir(dir *os.File, children []fs.DirEntry, entry bundlefile.Entry, wanted selection) error {
	entry.Origin = x.builder.ID()
	x.builder.Enter(entry)
	x.inside = append(x.inside, entry)
	// Contents lie in the order in which a walk of the bundle meets them.
	slices.SortFunc(children, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	for _, child := range children {
		below, isWanted := wanted[child.Name()]
		delete(wanted, child.Name())
		if wanted != nil && !isWanted {
			continue
		} else if ignored(child.Name()) {
			x.ignore(dir, child.Name())
			continue
		}
		if err := cmp.Or(x.ctx.Err(), x.add(dir, child, below)); err != nil {
			return err
		}
	}
	for name := range wanted {
		if err := x.skip(dir, name, unix.ENOENT); err != nil {
			return err
		}
	}
	x.inside = x.inside[:len(x.inside)-1]
	return x.builder.Leave()
}

func (x *export) add(dir *os.File, child fs.DirEntry, wanted selection) error {
	name, flags := child.Name(), unix.O_RDONLY|unix.O_NONBLOCK
	switch {
	case !bundlefile.ValidName(name):
		return x.skip(dir, name, unix.ENAMETOOLONG)
	case wanted != nil && !child.IsDir():
		return x.skip(dir, name, unix.ENOTDIR)
	case !child.IsDir() && !child.Type().IsRegular():
		flags = unix.O_PATH // opening a device or a fifo could set it going
	}
	fd, err := uninterrupted(func() (int, error) {
		return unix.Openat(int(dir.Fd()), name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ELOOP) {
		err = ErrChanged
	}
	if err != nil {
		return x.skip(dir, name, err)
	}
	file := sourceFile{fd: fd, export: x}
	if err = unix.Fstat(fd, &file.stat); err == nil && unixmode.From(file.stat.Mode).Type() != child.Type() {
		err = ErrChanged
	}
	if err == nil && child.IsDir() {
		return x.addSubdir(dir, name, &file, wanted)
	}
	defer unix.Close(fd)
	if err != nil {
		return x.skip(dir, name, err)
	}
	return x.addFile(dir, name, &file)
}

func (x *export) addSubdir(parent *os.File, name string, file *sourceFile, wanted selection) error {
	dir := os.NewFile(uintptr(file.fd), filepath.Join(parent.Name(), name))
	defer dir.Close()
	if x.output == (disk.Identity{Device: file.stat.Dev, Inode: file.stat.Ino}) {
		x.ignore(parent, name)
		return nil
	}
	children, err := dir.ReadDir(-1)
	if len(x.inside) > maxDepth {
		err = errTooDeep
	}
	if err != nil {
		return x.skip(parent, name, err)
	}
	return x.addDir(dir, children, entryOf(name, &file.stat), wanted)
}

func (x *export) addFile(dir *os.File, name string, file *sourceFile) error {
	entry := entryOf(name, &file.stat)
	var contents io.Reader = file
	switch entry.Mode.Type() {
	case 0:
		entry.Size = file.stat.Size
	case fs.ModeSymlink:
		target := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(file.fd, "", target)
		if err != nil {
			return x.skip(dir, name, err)
		}
		entry.Size, contents = int64(n), strings.NewReader(string(target[:n]))
	}
	if stored := x.builder.PlainBytes(); stored > 0 && entry.Size > 0 && entry.Size > x.MaxSize-stored {
		if err := x.nextBundle(); err != nil {
			return err
		}
	}
	readErr, err := x.builder.Store(&entry, contents, x.Compress)
	if err = cmp.Or(err, x.ctx.Err()); err != nil {
		return err
	}
	if readErr == nil && entry.Mode.IsRegular() {
		readErr = file.unchanged()
	}
	if readErr != nil {
		return x.skip(dir, name, readErr)
	}
	entry.Origin = x.builder.ID()
	x.builder.Add(entry)
	return nil
}

// nextBundle publishes the bundle so far, and goes on in the same directory of another.
func (x *export) nextBundle() error {
	for range x.inside {
		if err := x.builder.Leave(); err != nil {
			return err
		}
	}
	if err := x.publish(); err != nil {
		return err
	}
	id, err := clock.Next(time.Now(), x.builder.ID())
	if err != nil {
		return err
	}
	next, err := bundlefile.NewBuilder(x.Output, id, x.IndexName)
	if err != nil {
		return err
	}
	x.builder.Close()
	x.builder = next
	for _, dir := range x.inside {
		dir.Origin = id
		next.Enter(dir)
	}
	return nil
}

func (x *export) publish() error {
	path, err := x.builder.Publish(nil)
	if err == nil {
		x.published = append(x.published, path)
	}
	return err
}
