package bundle

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// Check verifies the header, file table and tombstones of a bundle or of each in a
// folder, and with Accurate the contents of all files that it has not deleted.
func Check(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
	paths, isFolder, err := bundlefile.PathsAt(path)
	if err != nil {
		return maint.Report{}, err
	}
	c := checker{ctx: ctx, Options: options, cache: new(bundlefile.Cache), buffer: make([]byte, 1<<20)}
	for _, bundle := range paths {
		if header, err := bundlefile.ReadHeader(bundle); err == nil {
			c.total += header.FileBytes
		}
		if info, err := disk.Stat(bundle); err == nil {
			c.report.BytesBefore += info.Size
		}
	}
	for _, bundle := range paths {
		if c.name = bundle; isFolder {
			c.name = filepath.Base(bundle)
		}
		err := c.checkBundle(bundle)
		switch {
		case ctx.Err() != nil:
			return c.report, ctx.Err()
		case errors.Is(err, tree.ErrDamaged):
			c.found(c.name, "damaged", err.Error(), true)
		case errors.Is(err, tree.ErrForeign):
			c.found(c.name, "foreign", err.Error(), true)
		case err != nil && isFolder:
			c.found(c.name, "unreadable", err.Error(), true)
		case err != nil:
			return c.report, err
		}
	}
	return c.report, nil
}

type checker struct {
	maint.Options
	ctx         context.Context
	cache       *bundlefile.Cache
	buffer      []byte
	name        string // of the bundle at hand
	report      maint.Report
	done, total int64
}

func (c *checker) found(path, state, detail string, damage bool) {
	c.report.Findings = append(c.report.Findings, maint.Finding{Path: path, States: []string{state}, Detail: detail, Damage: damage})
}

func (c *checker) checkBundle(bundle string) error {
	file, tombstones, err := bundlefile.Open(bundle, c.cache)
	if err != nil {
		return err
	}
	defer file.Close()
	if tombstones.Torn {
		c.found(c.name, "torn", "a deletion did not finish and has no effect; delete its paths again", false)
	}
	for _, offset := range tombstones.Worn {
		c.found(c.name, "worn", fmt.Sprintf("the tombstone at byte %d has lost one of its two copies, and still holds; merging renews it", offset), false)
	}
	if err := c.checkDir(newView([]layerState{{layer: &layer{File: file}, deleted: tombstones.Deleted}}, bundlefile.Deletions{}).root, ""); err != nil {
		return err
	}
	// The walk has not met the pages under deleted directories.
	for row := int64(0); row < file.Entries && err == nil; row++ {
		_, err = file.Entry(row)
	}
	return err
}

func (c *checker) checkDir(d *directory, at string) error {
	return d.each(func(file source, sub *directory) error {
		var err error
		if sub != nil {
			err = c.checkDir(sub, path.Join(at, file.Name))
		} else if c.report.Files++; c.Accurate {
			contents := &contentsReader{ctx: c.ctx, file: file, advance: c.advance}
			for err == nil {
				_, err = contents.Read(c.buffer)
			}
		}
		if errors.Is(err, tree.ErrDamaged) {
			c.found(path.Join(at, file.Name), "damaged", err.Error(), true)
		} else if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		return c.ctx.Err()
	})
}

func (c *checker) advance(bytes int64) {
	if c.done += bytes; c.Progress != nil {
		c.Progress(c.done, c.total)
	}
}
