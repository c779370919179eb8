package storage

import (
	"io"

	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
)

// rewrite gives the target the live data of the sources, in the order of queries,
// and tells progress, if set, of each byte. It fails if any datum is damaged.
func (t *turn) rewrite(progress io.Writer, target segment, sources ...files) error {
	var view View
	defer view.Close()
	last := sources[len(sources)-1]
	table := t.newTable(sources[0].data.Kind.Numbered())
	for number, f := range sources {
		held, err := f.load(query.Query{})
		if err != nil {
			return err
		}
		if err := f.follow(held); err != nil {
			return err
		}
		src, err := f.open()
		if err != nil {
			return err
		}
		view.add(number, src, held, query.Query{})
		if table.Absorbed = held.Absorbed; target.isArchive() && !last.isArchive() {
			table.Absorbed = held.Generation
		}
	}
	view.sort()
	table.Records = make([]sidecar.Record, 0, len(view.Data))
	inPlace := len(sources) == 1 && last.data.Kind == segdata.Concat
	for _, datum := range view.Data {
		record := *datum.Record
		place(&table.Header, &record)
		table.Records, inPlace = append(table.Records, record), inPlace && record.Offset == datum.Offset
	}
	write := writeData(target, table, func(writer *segdata.Writer) error { return t.copyInto(writer, table.Dir, view.Data, progress) })
	return t.replace(target, table, func(path string) error {
		// A clean segment moves to the archive without being copied, if that is on the same disk.
		if inPlace && table.Covered == last.data.Size && target != last.segment && disk.Link(last.data.Path, path) == nil {
			return nil
		}
		return write(path)
	})
}

func (t *turn) copyInto(writer *segdata.Writer, dir bool, data []Datum, progress io.Writer) error {
	for len(data) > 0 {
		count := len(data)
		if dir {
			count = 1
		}
		err := t.addTo(writer, data[0].Record, func(to io.Writer) error {
			if progress != nil {
				to = io.MultiWriter(to, progress)
			}
			return Copy(to, data[:count], func(err error) error { return err })
		})
		if err != nil {
			return err
		}
		data = data[count:]
	}
	return nil
}

// archive moves a live segment to the last archive. Data that are there stay, and the
// new ones join them. Between the two steps, the archive's header hides the live segment.
func (t *turn) archive(progress io.Writer, live files, archived *diagnosis) error {
	sources := []files{live}
	if archived != nil {
		sources = []files{archived.files, live}
	}
	if err := t.rewrite(progress, segment{t.Dataset, shelf{dir: lastArchive}, t.period}, sources...); err != nil {
		return err
	}
	return t.remove(live.segment)
}
