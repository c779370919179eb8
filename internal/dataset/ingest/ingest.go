// Package ingest imports files into a dataset. It gathers their data into batches of
// a fixed size, and stores each batch with one commit for each segment.
package ingest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/internal/fault"
)

const (
	batchSize = 40 << 20
	// datumCost and itemCost are what a batch counts beside the bytes themselves.
	datumCost, itemCost = 256, 64
	chunkSize           = 1 << 20
	// writers is more than most machines' cores, so that their syncs share the disk's commits.
	writers = 8
	// mostNamed is how many of one file's rejections are told one by one.
	mostNamed = 100
)

// Options steers an import.
type Options struct {
	DryRun               bool
	Stdin                io.Reader
	Rejected, Duplicates io.Writer
	Progress             func(done, total int64)
}

// Counts says what became of the data.
type Counts struct {
	Imported, Replaced, Duplicates, Rejected int64
	// Conflicting is the duplicates whose bytes differ from those in the dataset.
	Conflicting int64
	Bytes       int64
}

// Importer is one import, for one goroutine.
type Importer struct {
	Counts
	// Last is the record of the last datum that was stored.
	Last *sidecar.Record

	ctx     context.Context
	session *storage.Session
	options Options
	matches func(meta.Time, meta.Set) bool
	expired meta.Time

	batch   map[storage.Period][]*storage.Incoming
	cost    int
	counted map[*meta.Item]bool
	chunks  [][]byte // hold the batch's bytes, and are used again by the next
	filled  int
	period  storage.Period
	span    meta.Interval

	done, total int64
}

// New starts an import, which [Importer.Finish] must end.
func New(ctx context.Context, d *storage.Dataset, options Options) (*Importer, error) {
	session, err := d.Begin(options.DryRun)
	if err != nil {
		return nil, err
	}
	var filter query.Query
	if filter, err = d.ParseQuery(d.Config.Filter); err != nil {
		return nil, err
	}
	return &Importer{ctx: ctx, session: session, options: options, matches: filter.Matcher(),
		expired: config.Threshold(d.Config.DeleteAge, d.Now()), batch: map[storage.Period][]*storage.Incoming{}, counted: map[*meta.Item]bool{}}, nil
}

// Finish makes durable what has been read, even after a failure, unless that was
// an interruption. It returns the failure.
func (im *Importer) Finish(failure error) error {
	if im.ctx.Err() == nil {
		failure = errors.Join(failure, im.flush())
	} else if failure == nil {
		failure = im.ctx.Err()
	}
	return errors.Join(failure, im.session.Settle())
}

// Scan imports a file, which messages call by label. It returns how much of the file
// is settled, which leaves out any bad stretch at its end.
func (im *Importer) Scan(label string, input format.Input) (settled int64, err error) {
	c, start, named := &im.session.Config, im.done, 0
	if settled = input.Size; settled == 0 && !c.Format.WholeFile {
		im.session.Warn(fmt.Errorf("%s is empty", label))
	}
	err = c.Format.Scan(input, c.Scan, func(m *format.Message) error {
		if im.advance(start + min(m.Offset, input.Size)); im.ctx.Err() != nil {
			return im.ctx.Err()
		}
		if settled = input.Size; m.Err != nil {
			settled = m.Offset
		}
		problem := im.objection(m)
		if problem == nil {
			return im.add(input, m)
		}
		if named++; named <= mostNamed {
			im.session.Warn(fmt.Errorf("%s: %s: rejected: %w", label, where(m), problem))
		}
		im.Rejected++
		if im.options.Rejected == nil {
			return nil
		}
		_, err := io.Copy(im.options.Rejected, m.Reader(input))
		return err
	})
	if named > mostNamed {
		im.session.Warn(fmt.Errorf("%s: %d more rejected", label, named-mostNamed))
	}
	im.advance(start + input.Size)
	return settled, err
}

func where(m *format.Message) string {
	if m.Line > 0 {
		return fmt.Sprintf("line %d, offset %d", m.Line, m.Offset)
	}
	return fmt.Sprintf("offset %d", m.Offset)
}

func (im *Importer) advance(done int64) {
	const stride = 16
	if done>>stride != im.done>>stride && im.options.Progress != nil {
		im.options.Progress(done, max(im.total, done))
	}
	im.done = done
}

func (im *Importer) objection(m *format.Message) error {
	switch at, c := meta.TimeOf(m.Time), &im.session.Config; {
	case m.Err != nil:
		return m.Err
	case at < im.expired:
		return fmt.Errorf("its time, %v, is past the dataset's delete age of %d days", at, c.DeleteAge)
	case !im.matches(at, m.Items):
		return fmt.Errorf("it does not match the dataset's filter, %.80s", c.Filter)
	}
	return nil
}

func (im *Importer) add(input format.Input, m *format.Message) error {
	record, err := im.session.Describe(input, m)
	if err != nil {
		return err
	}
	if !im.span.Contains(record.Time) {
		im.period, im.span = im.session.PeriodOf(record.Time)
	}
	in := &storage.Incoming{Record: record}
	im.batch[im.period] = append(im.batch[im.period], in)
	if m.Data == nil {
		in.Large = io.NewSectionReader(input, m.Offset, m.Size)
		return im.flush() // while its file is open
	}
	in.Data, im.cost = im.keep(m.Data), im.cost+len(m.Data)+datumCost
	if len(m.Items) > 0 && !im.counted[&m.Items[0]] { // a scanner may give one set to many data
		im.counted[&m.Items[0]] = true
		for _, item := range m.Items {
			im.cost += itemCost + len(item.Type) + len(item.Value)
		}
	}
	if im.cost >= batchSize {
		return im.flush()
	}
	return nil
}

// keep copies bytes into memory that lasts until the batch is stored.
func (im *Importer) keep(data []byte) []byte {
	if len(data) > chunkSize/4 {
		return slices.Clone(data)
	}
	for im.filled < len(im.chunks) && len(im.chunks[im.filled])+len(data) > cap(im.chunks[im.filled]) {
		im.filled++
	}
	if im.filled == len(im.chunks) {
		im.chunks = append(im.chunks, make([]byte, 0, min(chunkSize, 4*(im.cost+len(data)))))
	}
	chunk := append(im.chunks[im.filled], data...)
	im.chunks[im.filled] = chunk
	return chunk[len(chunk)-len(data):]
}

func (im *Importer) flush() error {
	periods := slices.Sorted(maps.Keys(im.batch))
	failures := make([]error, len(periods))
	group, ctx := errgroup.WithContext(im.ctx)
	group.SetLimit(writers)
	for i, p := range periods {
		group.Go(func() error {
			if failures[i] = ctx.Err(); failures[i] == nil {
				failures[i] = im.session.Append(p, im.batch[p])
			}
			if errors.Is(failures[i], fault.ErrDamaged) {
				return nil // the other segments go on
			}
			return failures[i]
		})
	}
	err := group.Wait()
	for i, p := range periods {
		if failures[i] == nil || errors.Is(failures[i], fault.ErrDamaged) {
			err = errors.Join(err, im.count(im.batch[p], failures[i]))
		}
	}
	clear(im.batch)
	clear(im.counted)
	for i := range im.chunks {
		im.chunks[i] = im.chunks[i][:0]
	}
	im.cost, im.filled = 0, 0
	return errors.Join(err, im.session.Settle())
}

func (im *Importer) count(batch []*storage.Incoming, damage error) error {
	if damage != nil {
		im.session.Warn(fmt.Errorf("rejected %d data that belong in %w", len(batch), damage))
	}
	var last *storage.Incoming
	for _, in := range batch {
		var saved io.Writer
		switch {
		case damage != nil:
			im.Rejected, saved = im.Rejected+1, im.options.Rejected
		case in.Outcome == storage.Imported:
			im.Imported, im.Bytes = im.Imported+1, im.Bytes+in.Size
		case in.Outcome == storage.Replaced:
			im.Replaced, im.Bytes = im.Replaced+1, im.Bytes+in.Size
		case in.Outcome == storage.Conflicting:
			im.Conflicting++
			fallthrough
		default:
			im.Duplicates, saved = im.Duplicates+1, im.options.Duplicates
		}
		if damage == nil && in.Outcome <= storage.Replaced {
			last = in
		}
		if saved != nil {
			if _, err := in.WriteTo(saved); err != nil {
				return err
			}
		}
	}
	if last != nil {
		im.Last = new(last.Record)
	}
	return nil
}
