package treeops

import (
	"context"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/tree"
)

// sortLimit is the most entries that are held in memory to be sorted.
const sortLimit = 100_000

// Sorted returns the tree with its listings sorted by name, except those of
// directories too large for that. A listing cannot be resumed by its cursors.
func Sorted(t tree.Tree) tree.Tree { return sorted{t} }

type sorted struct{ tree.Tree }

func (s sorted) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	var held []*tree.Entry
	err := s.Tree.List(dir, cursor, func(entry tree.Entry) bool {
		held = append(held, &entry)
		return len(held) <= sortLimit
	})
	if len(held) > sortLimit {
		return s.Tree.List(dir, cursor, yield)
	}
	slices.SortFunc(held, func(a, b *tree.Entry) int { return strings.Compare(a.Name, b.Name) })
	for _, entry := range held {
		if !yield(*entry) {
			break
		}
	}
	return err
}

// Usage returns what a tree holds, counting its files if it does not know them.
func Usage(ctx context.Context, t tree.Tree) (usage tree.Usage, err error) {
	if reporter, ok := t.(tree.Reporter); ok {
		if usage, err = reporter.Usage(); err != nil || usage.Files > 0 || usage.Directories > 0 {
			return usage, err
		}
	}
	usage.ContentBytes = 0
	err = tree.Walk(t, tree.Root, func(path string, entry tree.Entry) error {
		if entry.Err != nil {
			return at(path, entry.Err)
		}
		if entry.Attr.Mode.IsDir() {
			usage.Directories++
		} else {
			usage.Files++
			usage.ContentBytes += entry.Attr.Size
		}
		return ctx.Err()
	})
	return usage, err
}

// SizeUnder adds up the sizes at and below a path, as far as they can be read.
func SizeUnder(ctx context.Context, t tree.Tree, path string) int64 {
	top, err := tree.ResolveLink(t, path)
	if err != nil || !top.Mode.IsDir() {
		return top.Size
	}
	size := top.Size
	_ = tree.Walk(t, top.ID, func(_ string, entry tree.Entry) error { // the work itself reports errors
		size += entry.Attr.Size
		return ctx.Err()
	})
	return size
}

// WorthCompacting reports whether at least a fifth of a store, and 1 MiB, is dead.
func WorthCompacting(usage tree.Usage) bool {
	return usage.DeadBytes >= 1<<20 && usage.DeadBytes >= usage.LiveBytes/4
}
