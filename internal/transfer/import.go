package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

// ImportOptions steers [Import].
type ImportOptions struct {
	Options
	// Into is the directory of the tree that takes the files. It is made if missing.
	Into   string
	DryRun bool
	// Stdin is the source "-".
	Stdin io.Reader
}

// Import copies the contents of each source, a directory or a tar, into a tree.
// Files are stored in the order of a walk, each in one atomic step. If the
// directory that takes them is empty, it also takes the source's own attributes.
//
// An entry that cannot be read or stored is rejected, and the import goes on. An
// error means that it stopped early, with the files before that point stored.
func Import(ctx context.Context, into tree.Writer, sources []string, options ImportOptions) (Summary, error) {
	putter, ok := into.(tree.Putter)
	if !ok {
		return Summary{}, errors.New("this type of store does not take directories or tar files")
	}
	j := newJob(options.Options)
	readers := make([]func(*pipe) error, len(sources))
	for i, source := range sources {
		var err error
		if readers[i], err = j.readerOf(source, options.Stdin); err != nil {
			return Summary{}, err
		}
	}
	top, err := treeops.Editor{Tree: into, DryRun: options.DryRun}.MkdirAll(options.Into)
	if err != nil {
		return Summary{}, err
	}
	for i, read := range readers {
		if sources[i] != "-" {
			j.source = strings.TrimSuffix(sources[i], "/") + "/"
		}
		if err := newStorer(&j, into, putter, top.ID, options.DryRun).run(ctx, read); err != nil {
			return j.summary, err
		}
	}
	return j.summary, nil
}

// readerOf looks at a source before anything is stored, so that a mistyped one changes nothing.
func (j *job) readerOf(source string, stdin io.Reader) (func(*pipe) error, error) {
	if source == "-" {
		return func(p *pipe) error { return j.readTar(p, "standard input", stdin) }, nil
	}
	info, err := os.Stat(source)
	switch {
	case err != nil:
		return nil, describe(source, errors.Unwrap(err))
	case j.isOwn(source):
		return nil, fmt.Errorf("%s is the store itself, or part of it; to copy a store, use: filesys compact --to NEW STORE", source)
	case info.IsDir():
		return func(p *pipe) error { return j.readDirectory(p, source) }, nil
	case j.Progress != nil && info.Mode().IsRegular():
		j.Progress.AddTotal(info.Size())
	}
	return func(p *pipe) error {
		file, err := os.Open(source)
		if err != nil {
			return err
		}
		defer file.Close()
		return j.readTar(p, source, file)
	}, nil
}
