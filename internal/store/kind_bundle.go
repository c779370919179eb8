package store

import (
	"context"
	"fmt"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/segment/bundle"
	"github.com/seqfs/seqfs/tree"
)

// BundleType is the type of a bundle, and of a folder of them.
const BundleType = "bundle"

// bundleKind is one bundle, or a folder of them.
var bundleKind = Kind{
	Detect: func(path string, info disk.Info) string {
		if bundlefile.Looks(path, info) {
			return BundleType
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
	Check: bundle.Check,
	Compact: func(_ context.Context, path string, _ maint.Options) (maint.Report, error) {
		return maint.Report{}, fmt.Errorf("%s: a bundle never changes; write one without the dead bytes with: fct bundle merge", path)
	},
	Snapshot: bundlefile.Snapshot, WarnsOfLoss: true,
}
