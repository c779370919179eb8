package dataset

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/storage"
)

// mostValues bounds a summary of data whose fields all differ.
const mostValues = 1000

// Summary adds up the data that a query selects.
type Summary struct {
	Count int64     `json:"count"`
	Bytes int64     `json:"bytes"`
	First time.Time `json:"first,omitzero"`
	Last  time.Time `json:"last,omitzero"`
	// Items counts the data that have each item, for up to 1,000 types and 1,000 values of each.
	Items []ItemCount `json:"items"`
	// Partial lists the types that have more values than that.
	Partial []string `json:"partial,omitempty"`
}

// ItemCount is how many data have an item.
type ItemCount struct {
	Item
	Count int64 `json:"count"`
}

// Summary adds up the data that a query selects, without reading them.
func (d *Dataset) Summary(ctx context.Context, query string) (Summary, error) {
	summary, counts, partial := Summary{Items: []ItemCount{}}, map[string]map[string]int64{}, map[string]bool{}
	first, last := meta.Always.End, meta.Always.Start
	err := d.sweep(ctx, query, func(s *sweep, p storage.Period) error {
		return s.Summarize(p, s.query, func(row sidecar.SummaryRow) {
			summary.Count, summary.Bytes = summary.Count+row.Count, summary.Bytes+row.Bytes
			first, last = min(first, row.First), max(last, row.Last)
			for _, item := range row.Items {
				if counts[item.Type] == nil && len(counts) < mostValues {
					counts[item.Type] = map[string]int64{}
				}
				if values := counts[item.Type]; values[item.Value] > 0 || values != nil && len(values) < mostValues {
					values[item.Value] += row.Count
				} else if values != nil {
					partial[item.Type] = true
				}
			}
		})
	})
	if summary.Count > 0 {
		summary.First, summary.Last = first.UTC(), last.UTC()
	}
	for itemType, values := range counts {
		for value, count := range values {
			summary.Items = append(summary.Items, ItemCount{Item{itemType, value}, count})
		}
	}
	slices.SortFunc(summary.Items, func(a, b ItemCount) int {
		return cmp.Or(slices.Index(meta.Types, a.Type)-slices.Index(meta.Types, b.Type), cmp.Compare(a.Type, b.Type), cmp.Compare(a.Value, b.Value))
	})
	summary.Partial = slices.Sorted(maps.Keys(partial))
	return summary, err
}

// Period is what a dataset holds for one span of time.
type Period struct {
	// Name is the path of its file in a mount.
	Name string `json:"name"`
	// Start and End, which is exclusive, are zero for the step "single".
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// Archived is set if some or all of its data are in an archive.
	Archived   bool  `json:"archived"`
	Count      int64 `json:"count"`
	Bytes      int64 `json:"bytes"`
	DeadBytes  int64 `json:"dead_bytes"`
	IndexBytes int64 `json:"index_bytes"`
}

// Periods lists, in order of time, the periods that have a segment.
func (d *Dataset) Periods(ctx context.Context) ([]Period, error) {
	periods := []Period{}
	err := d.sweep(ctx, "", func(s *sweep, p storage.Period) error {
		totals, err := s.Totals(p)
		if err != nil || totals.Segments == 0 {
			return err
		}
		period := Period{Name: string(p), Archived: totals.Archived > 0, Count: totals.Count, Bytes: totals.Bytes,
			DeadBytes: totals.DeadBytes, IndexBytes: totals.SidecarBytes}
		if span, _ := s.SpanOf(p); span != meta.Always {
			period.Start, period.End = span.Start.UTC(), span.End.UTC()
		}
		periods = append(periods, period)
		return nil
	})
	return periods, err
}
