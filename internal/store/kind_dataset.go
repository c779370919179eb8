package store

import (
	"context"
	"errors"
	"maps"
	"path/filepath"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/mounted"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// IsDataset reports whether a type of store is a dataset's.
func IsDataset(name string) bool { return name == config.Iseg || name == config.Simple }

var datasetKind = Kind{
	Types: []string{config.Iseg, config.Simple},
	Detect: func(path string, info disk.Info) string {
		if !info.Mode.IsDir() {
			return ""
		}
		return storage.Detect(path)
	},
	Create: func(path string, options CreateOptions) error {
		if options.Compress != "" && options.Compress != "none" {
			return errors.New("a dataset's segments hold the data as they came; leave out --compress")
		}
		settings := map[string]string{"type": options.Type}
		maps.Copy(settings, options.Settings)
		return dataset.Create(path, settings)
	},
	Open: func(path string, options Options) (tree.Tree, error) {
		opened, err := storage.Open(path, options.Warn)
		if err != nil {
			return nil, err
		}
		// A mount turns read-only by itself, while a command must say why it cannot work.
		if err := opened.Writable(); err != nil && options.Write && options.MountPoint == "" {
			return nil, err
		}
		return mounted.Open(opened, options.Write)
	},
	Check:    datasetJob((*dataset.Dataset).Check),
	Reindex:  datasetJob((*dataset.Dataset).Reindex),
	Repair:   datasetJob((*dataset.Dataset).Repair),
	Compact:  datasetJob((*dataset.Dataset).Compact),
	Snapshot: storage.Snapshot,
	Hold:     storage.Hold,
	Kept:     func(path string) (string, string) { return filepath.Join(path, storage.LostDir), "" },
}

// datasetJob reports the dataset's warnings among the job's findings.
func datasetJob(job func(*dataset.Dataset, context.Context, maint.Options) (maint.Report, error)) Job {
	return func(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
		var warnings []maint.Finding
		opened, err := dataset.Open(path, dataset.Options{Warn: func(err error) {
			warnings = append(warnings, maint.Finding{Path: ".", States: []string{"warning"}, Detail: err.Error()})
		}})
		if err != nil {
			return maint.Report{}, err
		}
		report, err := job(opened, ctx, options)
		report.Findings = append(warnings, report.Findings...)
		return report, err
	}
}
