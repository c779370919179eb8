package fsengine

import (
	"context"
	"time"

	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

type readable interface {
	tree.Tree
	tree.XattrReader
	tree.Sparse
	tree.Parenter
	tree.Reporter
	HistoryStart() time.Time
}

type writable interface {
	readable
	tree.Writer
	tree.Putter
	tree.UnnamedCreator
	tree.XattrWriter
	tree.Allocator
	tree.Forgetter
	Compact(ctx context.Context, options maint.Options) (maint.Report, error)
}

type stamped interface {
	Since(ctx context.Context, after time.Time, follow bool, yield func(path string, attr tree.Attr) error) error
	SinceTree(after time.Time) (tree.Tree, error)
}

// Tree returns the engine with only the interfaces that this store, opened this way, honours.
func (e *Engine) Tree() tree.Tree {
	switch {
	case e.lock == nil && e.appendOnly:
		return struct {
			readable
			tree.Watcher
			stamped
		}{e, e, e}
	case e.lock == nil:
		return struct {
			readable
			tree.Watcher
		}{e, e}
	case e.appendOnly:
		return struct {
			writable
			tree.Opener
			stamped
		}{e, e, e}
	default:
		return struct{ writable }{e}
	}
}
