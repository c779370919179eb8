package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// Sources imports files, directories of them, other datasets, and "-" for standard input.
func (im *Importer) Sources(paths []string) error {
	own, err := disk.Stat(im.session.Path)
	if err != nil {
		return err
	}
	for _, path := range paths {
		if path == "-" {
			continue
		}
		info, err := disk.Stat(path)
		if err != nil {
			return fmt.Errorf("%w; nothing was imported", err)
		} else if info.Identity == own.Identity {
			return fmt.Errorf("%s cannot be imported into itself; name another source", path)
		}
		if info.Mode.IsRegular() {
			im.total += info.Size
		}
	}
	for _, path := range paths {
		if path == "-" {
			err = im.stream("standard input", "stdin", im.options.Stdin)
		} else {
			err = im.source(path, []disk.Identity{own.Identity})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (im *Importer) passOver(err error) error {
	im.Rejected++
	im.session.Warn(fmt.Errorf("rejected: %w", err))
	return im.ctx.Err()
}

// source imports one path. above holds the dataset and the directories that lead here.
func (im *Importer) source(path string, above []disk.Identity) error {
	info, err := disk.Stat(path)
	switch named := len(above) == 1; {
	case err != nil:
		return im.passOver(err)
	case slices.Contains(above, info.Identity):
		return nil
	case info.Mode.IsDir() && storage.Detect(path) != "":
		return im.dataset(path)
	case info.Mode.IsDir():
		return im.directory(path, append(above, info.Identity))
	case !info.Mode.IsRegular() && named:
		return im.pipe(path)
	case !info.Mode.IsRegular():
		return im.passOver(fmt.Errorf("%s is not a regular file", path))
	}
	file, err := disk.Open(path)
	if err != nil {
		return im.passOver(err)
	}
	defer file.Close()
	if info, err = file.Stat(); err == nil {
		_, err = im.Scan(path, format.Input{ReaderAt: file, Size: info.Size, Name: filepath.Base(path), ModTime: info.ModTime})
	}
	return naming(path, err)
}

func naming(path string, err error) error {
	if failed := (*fs.PathError)(nil); errors.Is(err, io.ErrUnexpectedEOF) && !errors.As(err, &failed) {
		return fmt.Errorf("%s: %w", path, err)
	}
	return err
}

func (im *Importer) directory(dir string, above []disk.Identity) error {
	entries, err := disk.ReadDir(dir)
	if err != nil {
		return im.passOver(err)
	}
	for _, entry := range entries {
		if info, err := disk.Stat(filepath.Join(dir, entry.Name)); err == nil && info.Mode.IsRegular() {
			im.total += info.Size
		}
	}
	for _, entry := range entries {
		if err := cmp.Or(im.ctx.Err(), im.source(filepath.Join(dir, entry.Name), above)); err != nil {
			return err
		}
	}
	return nil
}

func (im *Importer) pipe(path string) error {
	file, err := openStream(im.ctx, path)
	if err != nil {
		return im.passOver(err)
	}
	defer file.Close()
	return im.stream(path, filepath.Base(path), file)
}

// stream goes by way of a file, since a scan looks ahead and a damaged length may point anywhere.
func (im *Importer) stream(label, name string, from io.Reader) error {
	if from == nil {
		return fmt.Errorf("there is no %s to read", label)
	}
	spool, err := im.session.Scratch(im.options.DryRun)
	if err != nil {
		return err
	}
	defer spool.Close()
	size, err := io.Copy(io.NewOffsetWriter(spool, 0), from)
	if err != nil {
		return cmp.Or(im.ctx.Err(), fmt.Errorf("%s: %w", label, err))
	}
	im.total += size
	_, err = im.Scan(label, format.Input{ReaderAt: spool, Size: size, Name: name, ModTime: time.Now()})
	return err
}

// dataset imports the live data of another, so that what was deleted there stays so.
func (im *Importer) dataset(dir string) error {
	from, err := storage.Open(dir, im.session.Warn)
	if err != nil {
		return err
	}
	periods, err := from.All()
	if err != nil {
		return err
	}
	start := im.done
	for i, p := range periods {
		view, err := from.View(p, query.Query{})
		if err == nil {
			im.total = max(im.total, start+(im.done-start+view.Totals.Bytes)/int64(i+1)*int64(len(periods)))
			err = im.view(filepath.Join(dir, string(p)), view)
			view.Close()
		}
		if errors.Is(err, fault.ErrDamaged) {
			err = im.passOver(err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// view scans each datum alone, so that a damaged one costs no other.
func (im *Importer) view(label string, view *storage.View) error {
	for _, datum := range view.Data {
		name := cmp.Or(datum.Items.Get(format.FileName), fmt.Sprintf("%06d%s", datum.Offset, path.Ext(label)))
		input := format.Input{ReaderAt: storage.ContentsOf(datum), Size: datum.Size, Name: name, ModTime: datum.Time.UTC()}
		_, err := im.Scan(fmt.Sprintf("%s (the datum at %d)", label, datum.Offset), input)
		if errors.Is(err, fault.ErrDamaged) {
			err = im.passOver(err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// openStream waits for a pipe's writer, as cat would, and is read until ctx ends.
func openStream(ctx context.Context, path string) (*os.File, error) {
	file, err := os.Open(path)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = file.SetDeadline(time.Now()) }) // a device has none
	}
	return file, err
}
