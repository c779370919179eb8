package tree

import (
	"errors"
	"fmt"
	"io/fs"
)

// Walk calls visit for everything under a directory, in the order of the
// listings, each directory just before its contents. path is relative to dir.
// Memory grows with the depth only, and symbolic links are not followed.
//
// visit may return [fs.SkipDir] to pass over a directory's contents, or
// [fs.SkipAll] to stop. A directory that cannot be listed is visited a second
// time, with [Entry.Err] set; if visit returns nil the walk goes on.
func Walk(t Tree, dir ID, visit func(path string, entry Entry) error) error {
	w := walker{tree: t, visit: visit, ancestors: map[ID]bool{}}
	listErr := w.list(dir, "")
	if errors.Is(w.stopped, fs.SkipAll) {
		return nil
	} else if w.stopped != nil {
		return w.stopped
	}
	return listErr
}

type walker struct {
	tree      Tree
	visit     func(string, Entry) error
	ancestors map[ID]bool
	stopped   error
}

func (w *walker) list(dir ID, prefix string) error {
	if w.ancestors[dir] {
		return fmt.Errorf("%w: the directory contains itself", ErrDamaged)
	}
	w.ancestors[dir] = true
	defer delete(w.ancestors, dir)
	return w.tree.List(dir, 0, func(entry Entry) bool {
		path := prefix + entry.Name
		err := w.visit(path, entry)
		if err == nil && entry.Attr.Mode.IsDir() {
			if entry.Err = w.list(entry.Attr.ID, path+"/"); entry.Err != nil && w.stopped == nil {
				err = w.visit(path, entry)
			}
		}
		if err != nil && !errors.Is(err, fs.SkipDir) {
			w.stopped = err
		}
		return w.stopped == nil
	})
}
