package transfer

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

// storer puts one source's items into a tree. It looks names up one at a time and
// never follows a link, so no path leads out of the directory that it was given.
type storer struct {
	*job
	tree     tree.Writer
	putter   tree.Putter
	dryRun   bool
	started  time.Time
	contents contents
	// open holds the directories from the top down to the last one used.
	open []openDir
}

type openDir struct {
	path string
	id   tree.ID // 0 for one that a dry run would have made
	// fresh is set if the directory held nothing, so that nothing in it can be replaced.
	fresh bool
	// atime and mtime, unless zero, are set on leaving, since each new entry moves them.
	atime, mtime time.Time
}

func newStorer(j *job, into tree.Writer, putter tree.Putter, top tree.ID, dryRun bool) *storer {
	return &storer{
		job: j, tree: into, putter: putter, dryRun: dryRun, started: time.Now(),
		open: []openDir{{id: top, fresh: top == 0 || treeops.IsEmpty(into, top)}},
	}
}

func (s *storer) run(ctx context.Context, read func(*pipe) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p := newPipe(ctx)
	go func() { p.finish(read(p)) }()
	for {
		it, err := p.receive()
		if err == nil {
			err = s.store(p, it)
		}
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a failure
			return s.leave(0)
		} else if err != nil {
			_ = s.leave(0) // the first failure is the one to report
			return err
		}
	}
}

func (s *storer) store(p *pipe, next *item) error {
	it := *next // reading the contents recycles next
	switch {
	case it.notice != nil:
		s.Warn(describe(s.source+it.path, it.notice))
		return nil
	case it.flaw != nil:
		s.reject(it.path, it.flaw)
		return nil
	}
	s.contents = contents{pipe: p}
	s.contents.take(&it)
	err := s.storeEntry(&it)
	if err != nil && s.contents.flaw == nil && s.contents.broken == nil && !spoilsOneEntry(err) {
		return describe(it.path, err)
	}
	s.contents.drain()
	switch {
	case s.contents.broken != nil:
		return s.contents.broken
	case s.contents.flaw != nil:
		s.reject(it.path, s.contents.flaw)
	case err != nil:
		s.reject(it.path, err)
	case !it.file.Mode.IsDir():
		s.summary.Files++
		s.summary.Bytes += s.contents.size
	case it.path != "":
		s.summary.Directories++
	}
	return nil
}

// spoilsOneEntry tells an entry that the tree refuses from a tree that has failed.
func spoilsOneEntry(err error) bool {
	return slices.ContainsFunc([]syscall.Errno{
		syscall.EISDIR, syscall.ENOTDIR, syscall.ENOENT, syscall.EEXIST, syscall.ENAMETOOLONG, syscall.EINVAL,
		syscall.EPERM, syscall.ENOTSUP, syscall.EFBIG, syscall.E2BIG, syscall.ERANGE, syscall.EMLINK,
	}, func(errno syscall.Errno) bool { return errors.Is(err, errno) })
}

func (s *storer) storeEntry(it *item) error {
	if it.path == "" {
		if top := &s.open[0]; top.fresh && top.id != 0 {
			return s.adopt(top, it)
		}
		return nil
	}
	dirPath, name := splitPath(it.path)
	if err := treeops.CheckName(name); err != nil {
		return err
	}
	if err := s.enter(dirPath); err != nil {
		return err
	}
	dir := s.open[len(s.open)-1]
	if it.file.Mode.IsDir() {
		return s.storeDirectory(dir, name, it)
	}
	replaces := false
	if !dir.fresh {
		old, err := s.tree.Lookup(dir.id, name)
		if replaces = err == nil; replaces && old.Mode.IsDir() {
			return fmt.Errorf("the store has a directory of this name: %w", syscall.EISDIR)
		}
	}
	err := s.storeFile(dir.id, name, it)
	if err == nil && replaces {
		s.summary.Replaced++
	}
	return err
}

func (s *storer) storeFile(dir tree.ID, name string, it *item) error {
	if s.dryRun {
		return nil
	}
	if it.linkTo != "" {
		return s.link(it.linkTo, dir, name)
	}
	var data io.Reader
	if it.file.Mode.IsRegular() {
		data = &s.contents
	}
	stored, err := s.putter.Put(dir, name, it.file, data)
	if err != nil {
		return err
	}
	return s.setXattrs(stored.ID, it)
}

func (s *storer) link(to string, dir tree.ID, name string) error {
	target := tree.Attr{ID: s.open[0].id}
	for part := range strings.SplitSeq(to, "/") {
		var err error
		if target, err = s.tree.Lookup(target.ID, part); err != nil {
			return fmt.Errorf("hard link to %s: %w", to, err)
		}
	}
	_, err := s.tree.Link(target.ID, dir, name)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	if old, err := s.tree.Lookup(dir, name); err == nil && old.ID == target.ID {
		return nil
	}
	temporary := temporaryName()
	if _, err := s.tree.Link(target.ID, dir, temporary); err != nil {
		return err
	}
	if err := s.tree.Rename(dir, temporary, dir, name, tree.Replace); err != nil {
		return errors.Join(err, s.tree.Remove(dir, temporary))
	}
	return nil
}

func temporaryName() string { return ".seqfs-" + rand.Text() }

func (s *storer) storeDirectory(parent openDir, name string, it *item) error {
	old, err := s.lookup(parent, name)
	if err == nil && !old.Mode.IsDir() {
		s.summary.Replaced++
		if !s.dryRun {
			if err := s.tree.Remove(parent.id, name); err != nil {
				return err
			}
		}
		err = syscall.ENOENT
	}
	dir := openDir{path: it.path, id: old.ID}
	if errors.Is(err, fs.ErrNotExist) {
		old, err = s.makeDirectory(parent, name, it.file)
		dir = openDir{path: it.path, id: old.ID, fresh: true, atime: it.file.Atime, mtime: it.file.Mtime}
	}
	if err != nil {
		return err
	}
	s.open = append(s.open, dir)
	// Create lets a set-group-ID parent change the group and the mode.
	if dir.fresh && old.Mode == it.file.Mode && old.GID == it.file.GID {
		return s.setXattrs(dir.id, it)
	}
	return s.adopt(&s.open[len(s.open)-1], it)
}

func (s *storer) lookup(dir openDir, name string) (tree.Attr, error) {
	if dir.id == 0 {
		return tree.Attr{}, syscall.ENOENT
	}
	return s.tree.Lookup(dir.id, name)
}

func (s *storer) makeDirectory(parent openDir, name string, file tree.NewFile) (tree.Attr, error) {
	if s.dryRun {
		return tree.Attr{}, nil
	}
	return s.tree.Create(parent.id, name, file)
}

// adopt gives a directory that is already there the attributes of an item.
func (s *storer) adopt(dir *openDir, it *item) error {
	if s.dryRun {
		return nil
	}
	mode := it.file.Mode &^ fs.ModeType
	if _, err := s.tree.SetAttr(dir.id, tree.AttrChange{Mode: &mode, UID: &it.file.UID, GID: &it.file.GID}); err != nil {
		if dir.path == "" && spoilsOneEntry(err) {
			return nil // a flat store's root has no attributes, and is not what the user asked to copy
		}
		return err
	}
	dir.atime, dir.mtime = it.file.Atime, it.file.Mtime
	return s.setXattrs(dir.id, it)
}

func (s *storer) setXattrs(id tree.ID, it *item) error {
	if s.dryRun {
		return nil
	}
	for _, x := range it.xattrs {
		err := error(syscall.ENOTSUP)
		if len(x.value) > maxXattr {
			err = fmt.Errorf("%d bytes, where the limit is 64 KiB: %w", len(x.value), syscall.E2BIG)
		} else if writer, ok := s.tree.(tree.XattrWriter); ok {
			err = writer.SetXattr(id, x.name, x.value, tree.XattrAny)
		}
		if err != nil && !spoilsOneEntry(err) {
			return err
		} else if err != nil {
			s.reject(it.path, fmt.Errorf("stored without its extended attribute %.255s: %w", x.name, err))
		}
	}
	return nil
}

// enter makes the directory at path the last open one. A tar need not list a
// directory before its files, nor at all.
func (s *storer) enter(path string) error {
	depth := len(s.open)
	for !within(path, s.open[depth-1].path) {
		depth--
	}
	if err := s.leave(depth); err != nil {
		return err
	}
	for parent := s.open[depth-1]; parent.path != path; parent = s.open[len(s.open)-1] {
		name, below, _ := strings.Cut(strings.TrimPrefix(path[len(parent.path):], "/"), "/")
		if err := treeops.CheckName(name); err != nil {
			return err
		}
		dir := openDir{path: strings.TrimSuffix(path[:len(path)-len(below)], "/")}
		attr, err := s.lookup(parent, name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			attr, err = s.makeDirectory(parent, name, treeops.NewFile(fs.ModeDir|0o777))
			dir.fresh = true
		case err == nil && !attr.Mode.IsDir():
			err = syscall.ENOTDIR
		case err == nil && !attr.Ctime.Before(s.started):
			dir.atime, dir.mtime = attr.Atime, attr.Mtime // this import set them, and has come back
		}
		if err != nil {
			return describe(dir.path, err)
		}
		dir.id = attr.ID
		s.open = append(s.open, dir)
	}
	return nil
}

// leave closes all but the first depth open directories.
func (s *storer) leave(depth int) error {
	for len(s.open) > depth {
		dir := s.open[len(s.open)-1]
		s.open = s.open[:len(s.open)-1]
		if dir.mtime.IsZero() || s.dryRun {
			continue
		}
		if _, err := s.tree.SetAttr(dir.id, tree.AttrChange{Atime: &dir.atime, Mtime: &dir.mtime}); err != nil {
			return describe(dir.path, err)
		}
	}
	return nil
}
