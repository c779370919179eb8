package store

import (
	"io"
	"syscall"

	"github.com/seqfs/seqfs/tree"
)

// rehearse opens a store for a dry run. A writer would tidy up after a crash, so
// this is a reader, which is refused wherever a writer would be.
func rehearse(kind Kind, path string, options Options) (tree.Tree, error) {
	release, err := kind.Hold(path)
	if err != nil {
		return nil, err
	}
	release()
	options.Write = false
	opened, err := kind.Open(path, options)
	return rehearsal{opened}, err
}

// rehearsal has the methods of a writer, and refuses every change.
type rehearsal struct{ tree.Tree }

func (rehearsal) Create(tree.ID, string, tree.NewFile) (tree.Attr, error) {
	return tree.Attr{}, syscall.EROFS
}

func (rehearsal) Put(tree.ID, string, tree.NewFile, io.Reader) (tree.Attr, error) {
	return tree.Attr{}, syscall.EROFS
}

func (rehearsal) Link(_, _ tree.ID, _ string) (tree.Attr, error) { return tree.Attr{}, syscall.EROFS }

func (rehearsal) SetAttr(tree.ID, tree.AttrChange) (tree.Attr, error) {
	return tree.Attr{}, syscall.EROFS
}

func (rehearsal) Remove(tree.ID, string) error { return syscall.EROFS }

func (rehearsal) Rename(tree.ID, string, tree.ID, string, tree.RenameMode) error {
	return syscall.EROFS
}

func (rehearsal) WriteAt(tree.ID, []byte, int64) (int, error) { return 0, syscall.EROFS }

func (rehearsal) Sync() error { return nil }
