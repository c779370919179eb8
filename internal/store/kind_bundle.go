package store

import (
	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/segment/bundle"
	"github.com/seqfs/seqfs/tree"
)

// bundleKind is one bundle, or a folder of them.
var bundleKind = Kind{
	Detect: func(path string, info disk.Info) string {
		if bundlefile.Looks(path, info) {
			return "bundle"
		}
		return ""
	},
	Open: func(path string, options Options) (tree.Tree, error) {
		reader, err := bundle.Open(path, bundle.Options{IndexName: options.IndexName, Warn: options.Warn})
		if err != nil {
			return nil, err
		}
		return reader, nil
	},
	Check:    bundle.Check,
	Snapshot: bundlefile.Snapshot,
}
