package store

import (
	"fmt"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fsengine"
	"github.com/seqfs/seqfs/tree"
)

var fileSystemKind = Kind{
	Types: []string{fsengine.TypeHashed, fsengine.TypeAppend},
	Detect: func(path string, info disk.Info) string {
		if !info.Mode.IsDir() {
			return ""
		}
		return fsengine.Detect(path)
	},
	Create: createFileSystem,
	Open:   openFileSystem,
	Check:  fsengine.Check, Reindex: fsengine.Reindex, Repair: fsengine.Repair, Compact: fsengine.Compact,
	Snapshot: fsengine.Snapshot, Hold: fsengine.Hold, Log: fsengine.DataName, TakesFiles: true, KeepsHistory: true,
	Kept: func(path string) (string, string) { return path, fsengine.KeptPrefix },
}

func createFileSystem(path string, options CreateOptions) error {
	compress, err := fsengine.ParseCodec(options.Compress)
	if err != nil {
		return err
	}
	for key := range options.Settings {
		return fmt.Errorf("%q is a setting of datasets, not of type %s; leave it out, or choose --type iseg or simple", key, options.Type)
	}
	return fsengine.Create(path, fsengine.Options{AppendOnly: options.Type == fsengine.TypeAppend, Compress: compress})
}

func openFileSystem(path string, options Options) (tree.Tree, error) {
	engine, err := fsengine.Open(path, fsengine.Options{
		ReadOnly: !options.Write, At: options.At, MountPoint: options.MountPoint, IndexInRAM: options.IndexInRAM,
		NoDataCache: options.NoDataCache, ReadAhead: options.ReadAhead, SyncInterval: options.SyncInterval, Warn: options.Warn,
	})
	if err != nil {
		return nil, err
	}
	return engine.Tree(), nil
}
