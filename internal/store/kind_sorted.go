package store

import (
	"errors"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/segment/sorted"
	"github.com/seqfs/seqfs/tree"
)

var sortedKind = Kind{
	Types: []string{"sorted"},
	Detect: func(path string, info disk.Info) string {
		if info.Mode.IsDir() && sortedfile.Looks(path) {
			return "sorted"
		}
		return ""
	},
	Create: func(path string, options CreateOptions) error {
		if options.Compress != "" && options.Compress != "none" || len(options.Settings) > 0 {
			return errors.New("a sorted segment is not compressed and takes no settings; give only --type sorted")
		}
		return sorted.Create(path)
	},
	Open: func(path string, options Options) (tree.Tree, error) {
		return sorted.OpenTree(path, sorted.Options{
			Write: options.Write, MountPoint: options.MountPoint, SyncInterval: options.SyncInterval, Warn: options.Warn})
	},
	Check:    sorted.Check,
	Reindex:  sorted.Reindex,
	Repair:   sorted.Repair,
	Compact:  sorted.Compact,
	Snapshot: sortedfile.Snapshot,
	Hold:     sortedfile.Hold,
	Kept:     func(path string) (string, string) { return path, sortedfile.KeptPrefix },

	TakesFiles: true,
}
