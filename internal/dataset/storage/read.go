package storage

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
)

// Datum is a live datum of an open [View].
type Datum struct {
	*sidecar.Record
	source *source
}

// Segment is the path of the datum's segment within the dataset.
func (d Datum) Segment() string { return d.source.segment.name() }

// Shelf tells apart the segments of one period. It is 0 for the first.
func (d Datum) Shelf() int { return d.source.number }

// View is data of one period, whose bytes stay whatever becomes of the segments.
type View struct {
	// Data is in the order of queries: by time, then by arrival.
	Data    []Datum
	Totals  Totals
	sources []*source
}

// Close frees the segments.
func (v *View) Close() {
	for _, src := range v.sources {
		src.close()
	}
}

// Totals describes all of a period.
type Totals struct {
	// Segments is how many it has, of which Archived are in archives.
	Segments, Archived                    int
	Count, Bytes, DeadBytes, SidecarBytes int64
	Modified                              time.Time
	// Version changes with the data.
	Version uint64
	// Covered is where the data of its last segment end.
	Covered int64
}

func (t *Totals) add(f files, header sidecar.Header) {
	t.Segments++
	if f.isArchive() {
		t.Archived++
	}
	t.Count, t.Bytes, t.SidecarBytes = t.Count+header.Count, t.Bytes+header.Bytes, t.SidecarBytes+f.sidecarInfo.Size
	if t.DeadBytes += header.RemovedBytes; f.d.Foreign && f.data.Path == f.path() && !header.Dir {
		t.DeadBytes += max(0, f.data.Size-header.Bytes)
	}
	for _, modified := range []time.Time{f.data.ModTime, f.sidecarInfo.ModTime} {
		if modified.After(t.Modified) {
			t.Modified = modified
		}
	}
	t.Version, t.Covered = t.Version*31+header.Digest+header.Generation, header.Covered
	if f.d.Foreign { // with no checksums, only the file tells that its bytes are others
		t.Version += uint64(f.data.ModTime.UnixNano())
	}
}

// reading calls use with a period's segments, which nobody replaces meanwhile.
func (d *Dataset) reading(p Period, use func([]files) error) error {
	held, err := d.share(slotOf(string(p)) + switchSlot)
	if err != nil {
		return err
	}
	defer held.release()
	if d.Foreign {
		segments, _ := d.segmentsOf(p) // it fails again below
		for _, s := range segments {
			defer s.shareWithArkimet().release()
		}
	}
	found, err := d.locateAll(p)
	if err != nil {
		return err
	}
	for _, f := range found {
		if err := f.whole(); err != nil {
			return err
		}
	}
	return use(found)
}

// Totals reads only as much of a period's sidecars as it must.
func (d *Dataset) Totals(p Period) (totals Totals, err error) {
	err = d.reading(p, func(found []files) error {
		for _, f := range found {
			header, err := f.header()
			if err != nil {
				return f.withRemedy(err)
			}
			totals.add(f, header)
		}
		return nil
	})
	return totals, err
}

// Stamp is a cheap digest of a period's files, and the time of the newest.
func (d *Dataset) Stamp(p Period) (stamp uint64, newest time.Time, err error) {
	segments, err := d.segmentsOf(p)
	var text []byte
	for _, s := range segments {
		f, err := s.locate()
		if err != nil {
			return 0, newest, err
		}
		var log disk.Info
		if d.Foreign && s.indexed {
			log, _ = disk.Stat(s.sidecarPath() + "-wal") // mostly there is none
		}
		for _, info := range []disk.Info{f.data.Info, f.sidecarInfo, log} {
			if text = fmt.Append(text, info.Identity.Inode, info.Size, info.ModTime.UnixNano(), ";"); info.ModTime.After(newest) {
				newest = info.ModTime
			}
		}
	}
	return xxhash.Sum64(text), newest, err
}

// View opens the data of a period that a query selects. Its Totals are left out
// for segments that their summaries rule out.
func (d *Dataset) View(p Period, q query.Query) (view *View, err error) {
	// No lock holds a pushed copy still, so there the files are looked at twice.
	for attempts := 4; ; attempts-- {
		var before, after uint64
		remote := !disk.IsLocal(d.Path)
		if remote {
			before, _, _ = d.Stamp(p) // the view meets the same trouble
		}
		view = &View{}
		err = d.reading(p, func(found []files) error { return view.fill(found, q) })
		if remote {
			after, _, _ = d.Stamp(p)
		}
		if settled := before == after || attempts == 0; settled && err == nil {
			return view, nil
		} else if view.Close(); settled {
			return nil, err
		}
	}
}

func (v *View) fill(found []files, q query.Query) error {
	for number, f := range found {
		if f.ruledOut(q) {
			continue
		}
		table, err := f.load(q)
		if err != nil {
			return f.withRemedy(err)
		}
		if problem := kindMismatch(table.Header, f.data); problem != "" {
			return f.damage(problem)
		}
		src, err := f.open()
		if err != nil {
			return err
		}
		v.add(number, src, table, q)
		v.Totals.add(f, table.Header)
		// A copy that lost its times is sound; a segment rewritten behind its sidecar is not.
		if f.d.Foreign && f.sidecarIsOlder(f.data.ModTime) && (f.format() == nil || src.verifyAll(table, nil) != nil) {
			return f.damage("the .metadata is older than the data")
		}
	}
	v.sort()
	return nil
}

func (v *View) add(number int, src *source, table *sidecar.Table, q query.Query) {
	src.number, v.sources = number, append(v.sources, src)
	matches := q.Matcher()
	v.Data = slices.Grow(v.Data, len(table.Records))
	for i := range table.Records {
		if record := &table.Records[i]; matches(record.Time, record.Items) {
			v.Data = append(v.Data, Datum{record, src})
		}
	}
}

func (v *View) sort() {
	if len(v.sources) > 1 {
		slices.SortStableFunc(v.Data, func(a, b Datum) int { return cmp.Compare(a.Time, b.Time) })
	}
}

func (f files) sidecarIsOlder(data time.Time) bool {
	if f.d.Foreign { // arkimet keeps whole seconds, and its index may lag behind its log
		return !f.indexed && f.sidecarInfo.ModTime.Unix() < data.Unix()
	}
	return !f.indexed && f.sidecarInfo.ModTime.Before(data)
}

func (f files) ruledOut(q query.Query) bool {
	if q.SelectsAll() {
		return false
	}
	rows, ok := f.summary()
	return ok && !slices.ContainsFunc(rows, func(row sidecar.SummaryRow) bool { return mayMatch(q, row) })
}

func mayMatch(q query.Query, row sidecar.SummaryRow) bool {
	return q.Overlaps(meta.Interval{Start: row.First, End: row.Last + 1}) && q.MatchesItems(row.Items)
}

// Summarize adds up the data of a period that a query selects, from the summaries
// alone where they can tell.
func (d *Dataset) Summarize(p Period, q query.Query, add func(sidecar.SummaryRow)) error {
	return d.reading(p, func(found []files) error {
		for _, f := range found {
			rows, ok := f.summary()
			rows = slices.DeleteFunc(rows, func(row sidecar.SummaryRow) bool { return !mayMatch(q, row) })
			if ok && !slices.ContainsFunc(rows, func(row sidecar.SummaryRow) bool { return !q.Covers(row.First, row.Last) }) {
				for _, row := range rows {
					add(row)
				}
				continue
			}
			var view View
			err := view.fill([]files{f}, q)
			if view.Close(); err != nil {
				return err
			}
			for _, datum := range view.Data {
				add(sidecar.SummaryRow{Items: datum.Items, Count: 1, Bytes: datum.Size, First: datum.Time, Last: datum.Time})
			}
		}
		return nil
	})
}
