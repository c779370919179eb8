package dataset

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/tree"
)

// Datum is a message, a line or a file in a dataset.
type Datum struct {
	// Segment is a path within the dataset. Offset is in bytes, or in a directory the file's number.
	Segment string    `json:"segment"`
	Offset  int64     `json:"offset"`
	Size    int64     `json:"size"`
	Time    time.Time `json:"reftime"`
	Items   []Item    `json:"items"`

	stored storage.Datum
}

// Item is one fact about a datum, such as its level. "Type:Value" is a query that finds it.
type Item struct {
	Type  string `json:"type"`
	Value string `json:"value"`
}

// Open returns the datum's bytes, which are verified as they are read. It works
// only during the call that yields the datum.
func (d Datum) Open() *io.SectionReader {
	return io.NewSectionReader(storage.ContentsOf(d.stored), 0, d.Size)
}

func datumOf(stored storage.Datum) Datum {
	items := make([]Item, len(stored.Items))
	for i, item := range stored.Items {
		items[i] = Item(item)
	}
	return Datum{Segment: stored.Segment(), Offset: stored.Offset, Size: stored.Size, Time: stored.Time.UTC(), Items: items, stored: stored}
}

// sweep visits the periods of a query. Damage in one is told to Warn and passed over.
type sweep struct {
	*storage.Dataset
	query   query.Query
	damaged int
}

func (s *sweep) passOver(err error) error {
	if !errors.Is(err, tree.ErrDamaged) {
		return err
	}
	s.damaged++
	s.Warn(err)
	return nil
}

func (d *Dataset) sweep(ctx context.Context, source string, visit func(*sweep, storage.Period) error) (err error) {
	s := &sweep{Dataset: d.storage}
	if s.query, err = s.ParseQuery(source); err != nil {
		return err
	}
	periods, err := s.Periods(s.query)
	if err != nil {
		return err
	}
	for _, p := range periods {
		if err := errors.Join(ctx.Err(), s.passOver(visit(s, p))); err != nil {
			return err
		}
	}
	if s.damaged > 0 {
		return fmt.Errorf("%s: %w, so the result is not complete (segments or data passed over: %d)", s.Path, tree.ErrDamaged, s.damaged)
	}
	return nil
}

func (d *Dataset) eachView(ctx context.Context, source string, use func(*sweep, []storage.Datum) error) error {
	return d.sweep(ctx, source, func(s *sweep, p storage.Period) error {
		view, err := s.View(p, s.query)
		if err != nil {
			return err
		}
		defer view.Close()
		return use(s, view.Data)
	})
}

// Query calls yield for each datum that a query selects, archived ones included, by time
// and then by arrival, until it returns an error. The empty query selects all.
//
// Like the other methods that take a query, it passes over what is damaged, and then
// ends with an error that matches [tree.ErrDamaged].
func (d *Dataset) Query(ctx context.Context, query string, yield func(Datum) error) error {
	return d.eachView(ctx, query, func(_ *sweep, data []storage.Datum) error {
		for _, stored := range data {
			if err := yield(datumOf(stored)); err != nil {
				return err
			}
		}
		return nil
	})
}

// WriteData writes the data that a query selects, back to back.
func (d *Dataset) WriteData(ctx context.Context, query string, to io.Writer) error {
	return d.eachView(ctx, query, func(s *sweep, data []storage.Datum) error {
		return storage.Copy(cancellable{ctx, to}, data, s.passOver)
	})
}

type cancellable struct {
	ctx context.Context
	to  io.Writer
}

func (c cancellable) Write(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.to.Write(p)
}

// DeleteOptions steers a deletion.
type DeleteOptions struct {
	// DryRun takes the real decisions and changes nothing.
	DryRun bool
	// Each, if set, sees each datum before it is deleted.
	Each func(Datum)
}

// DeleteReport counts the data that were deleted.
type DeleteReport struct {
	Deleted int64 `json:"deleted"`
	Bytes   int64 `json:"bytes"`
}

// Delete removes the data that a query selects. Their space comes back with [Dataset.Compact].
func (d *Dataset) Delete(ctx context.Context, query string, options DeleteOptions) (report DeleteReport, err error) {
	session, err := d.storage.Begin(options.DryRun)
	if err != nil {
		return report, err
	}
	err = d.sweep(ctx, query, func(s *sweep, p storage.Period) error {
		counted := report
		err := session.Delete(p, s.query, func(stored storage.Datum) bool {
			if counted.Deleted, counted.Bytes = counted.Deleted+1, counted.Bytes+stored.Size; options.Each != nil {
				options.Each(datumOf(stored))
			}
			return true
		})
		if err == nil {
			report = counted
		}
		return err
	})
	return report, errors.Join(err, session.Settle())
}
