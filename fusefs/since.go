package fusefs

import (
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/timespec"
	"github.com/seqfs/seqfs/tree"
)

const (
	maxSinceViews = 64
	// viewNumbers leaves out 0, and the highest, whose last node go-fuse keeps for itself.
	viewNumbers = 1<<(63-idBits) - 2
)

// stamper is a tree that can be cut down to the files stamped after a time. The
// smaller tree keeps the files' IDs.
type stamper interface {
	SinceTree(after time.Time) (tree.Tree, error)
}

// sinceViews serves the directories under ".seqfs/since".
//
// A file in a view is the same inode as in the main tree, as a hard link would be,
// and shares its cache. A directory lists less in a view, so it gets another number.
type sinceViews struct {
	stamped stamper

	mutex sync.Mutex
	views map[tree.ID]*sinceView // by the high bits of their nodes
	made  uint64
}

type sinceView struct {
	name string
	used time.Time

	mutex   sync.Mutex
	tree    tree.Tree
	expires time.Time
}

const idMask tree.ID = 1<<idBits - 1

// enter returns the top of the view with that name.
func (s *sinceViews) enter(name string) (tree.ID, error) {
	if _, err := timespec.Parse(name, time.Now()); err != nil {
		return 0, syscall.ENOENT
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	var oldest tree.ID
	for base, view := range s.views {
		if view.name == name {
			return base | tree.Root, nil
		}
		if oldest == 0 || view.used.Before(s.views[oldest].used) {
			oldest = base
		}
	}
	if len(s.views) >= maxSinceViews {
		delete(s.views, oldest)
	}
	base := extraBit | tree.ID(s.made%viewNumbers+1)<<idBits
	s.views[base], s.made = &sinceView{name: name, used: time.Now()}, s.made+1
	return base | tree.Root, nil
}

// treeOf returns the tree of a node's view. That is cut afresh from time to time,
// since an age such as "90m" moves with the clock.
func (s *sinceViews) treeOf(node tree.ID) (tree.Tree, error) {
	now := time.Now()
	s.mutex.Lock()
	view := s.views[node&^idMask]
	if view != nil {
		view.used = now
	}
	s.mutex.Unlock()
	if view == nil {
		return nil, syscall.ESTALE
	}
	view.mutex.Lock()
	defer view.mutex.Unlock()
	if now.After(view.expires) {
		after, err := timespec.Parse(view.name, now)
		if err == nil {
			view.tree, err = s.stamped.SinceTree(after)
		}
		if err != nil {
			return nil, err
		}
		view.expires = time.Now().Add(briefly)
	}
	return view.tree, nil
}

// renumber moves a directory into the view of another node.
func renumber(attr *tree.Attr, node tree.ID) error {
	if attr.Mode.IsDir() {
		if attr.ID > idMask {
			return syscall.EOVERFLOW
		}
		attr.ID |= node &^ idMask
	}
	return nil
}

func (s *sinceViews) ask(node tree.ID, question func(tree.Tree, tree.ID) (tree.Attr, error)) (tree.Attr, error) {
	view, err := s.treeOf(node)
	if err != nil {
		return tree.Attr{}, err
	}
	attr, err := question(view, node&idMask)
	if err == nil {
		err = renumber(&attr, node)
	}
	return attr, err
}

func (s *sinceViews) stat(node tree.ID) (tree.Attr, error) { return s.ask(node, tree.Tree.Stat) }

func (s *sinceViews) lookup(node tree.ID, name string) (tree.Attr, error) {
	if node != sinceDir {
		return s.ask(node, func(view tree.Tree, dir tree.ID) (tree.Attr, error) { return view.Lookup(dir, name) })
	}
	top, err := s.enter(name)
	if err != nil {
		return tree.Attr{}, err
	}
	return s.stat(top)
}

func (s *sinceViews) list(node tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	view, err := s.treeOf(node)
	if err != nil {
		return err
	}
	return view.List(node&idMask, cursor, func(entry tree.Entry) bool {
		if err := renumber(&entry.Attr, node); err != nil {
			entry.Err = err
		}
		return yield(entry)
	})
}

func (s *sinceViews) parent(node tree.ID) (tree.ID, error) {
	parenter, ok := s.stamped.(tree.Parenter)
	if !ok || node&idMask == tree.Root {
		return sinceDir, nil
	}
	parent, err := parenter.Parent(node & idMask)
	return node&^idMask | parent&idMask, err
}
