// Package dataset keeps time-stamped data, such as GRIB messages or JSON lines, in a
// segment for each period. It also reads the datasets that arkimet writes.
//
// Any number of processes may import, query and maintain one dataset at once. Each
// change is durable when the call that makes it returns. docs/datasets.md describes
// the settings and the queries.
package dataset

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/ingest"
	"github.com/seqfs/seqfs/internal/dataset/mounted"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// ErrBadQuery marks a query that cannot be read, or that is not supported.
var ErrBadQuery = query.ErrInvalid

// Dataset is an open dataset. It holds no file between calls, so it needs no closing,
// and may be used concurrently.
type Dataset struct{ storage *storage.Dataset }

// Options says how to open a dataset.
type Options struct {
	// Warn, if set, is told of unknown settings, of each datum that an import rejects,
	// and of damage that a query passes over.
	Warn func(error)
	// Now, if set, is the clock for the ages, and for words such as "today" in queries.
	Now func() time.Time
}

// Create makes a dataset in a new or empty directory. The settings are the keys of
// its config, of which "type", "format" and "step" are required.
func Create(path string, settings map[string]string) error { return storage.Create(path, settings) }

// Open reads the settings of the dataset at path.
func Open(path string, options Options) (*Dataset, error) {
	opened, err := storage.Open(path, options.Warn)
	if err != nil {
		return nil, err
	}
	if options.Now != nil {
		opened.Now = options.Now
	}
	return &Dataset{opened}, nil
}

// Info is the settings that say what a dataset is.
type Info struct {
	Type string `json:"type"`
	// Format is empty for a dataset of arkimet's that may mix formats.
	Format string `json:"format"`
	Step   string `json:"step"`
	// Arkimet is set if arkimet wrote the dataset, which can then only be read.
	Arkimet bool `json:"arkimet"`
}

// Info describes the dataset.
func (d *Dataset) Info() Info {
	c := &d.storage.Config
	return Info{Type: c.Type, Format: c.Format.Name, Step: string(c.Step), Arkimet: d.storage.Foreign}
}

// Tree shows the dataset as a mount does, and must be closed. With write, it is a
// [tree.Writer] for imports and deletions, unless arkimet wrote the dataset.
func (d *Dataset) Tree(write bool) (tree.Tree, error) { return mounted.Open(d.storage, write) }

// ImportOptions steers an import.
type ImportOptions struct {
	// DryRun takes the real decisions and changes nothing.
	DryRun bool
	// Stdin is what the source "-" stands for.
	Stdin io.Reader
	// Rejected and Duplicates, if set, get the bytes of the data that are left out.
	Rejected, Duplicates io.Writer
	// Progress, if set, is told now and then how many bytes are read, of how many.
	Progress func(done, total int64)
}

// ImportReport counts the data of an import. Each is in one of the four counts.
type ImportReport struct {
	Imported   int64 `json:"imported"`
	Replaced   int64 `json:"replaced"`
	Duplicates int64 `json:"duplicates"`
	Rejected   int64 `json:"rejected"`
	// Differing is the duplicates whose bytes are not those of the data that were kept.
	Differing int64 `json:"differing_duplicates"`
	// Bytes is the size of the imported and the replacing data.
	Bytes int64 `json:"bytes"`
}

// Import stores the data in files, directories of files and other datasets. Bad data
// are counted and are no error. With an error, the report says what was stored before it.
func (d *Dataset) Import(ctx context.Context, sources []string, options ImportOptions) (ImportReport, error) {
	importer, err := ingest.New(ctx, d.storage, ingest.Options(options))
	if err != nil {
		return ImportReport{}, err
	}
	err = importer.Finish(importer.Sources(sources))
	return ImportReport{Imported: importer.Imported, Replaced: importer.Replaced, Duplicates: importer.Duplicates,
		Rejected: importer.Rejected, Differing: importer.Conflicting, Bytes: importer.Bytes}, err
}

// Check finds each segment's states, and changes nothing.
func (d *Dataset) Check(ctx context.Context, options maint.Options) (maint.Report, error) {
	return d.maintain(ctx, storage.Check, options)
}

// Repair indexes unaligned segments again, and drops missing ones from the index.
func (d *Dataset) Repair(ctx context.Context, options maint.Options) (maint.Report, error) {
	return d.maintain(ctx, storage.Fix, options)
}

// Reindex is [Dataset.Repair] that rebuilds the sidecars of sound segments too.
func (d *Dataset) Reindex(ctx context.Context, options maint.Options) (maint.Report, error) {
	return d.maintain(ctx, storage.Reindex, options)
}

// Compact repacks dirty segments, and archives or removes those past their age.
func (d *Dataset) Compact(ctx context.Context, options maint.Options) (maint.Report, error) {
	return d.maintain(ctx, storage.Repack, options)
}

func (d *Dataset) maintain(ctx context.Context, job storage.Job, options maint.Options) (maint.Report, error) {
	switch {
	case options.To != "":
		return maint.Report{}, errors.New("a dataset is repacked in place; for a copy, create another and run: filesys import NEW OLD")
	case options.Keep != 0 || options.Compress != "" && options.Compress != "none":
		return maint.Report{}, errors.New("a dataset keeps no history and is not compressed; leave out --keep and --compress")
	}
	return d.storage.Maintain(ctx, job, options)
}
