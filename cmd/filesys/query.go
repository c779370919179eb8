package main

import (
	"errors"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/tree"
)

func queryCommand() *cobra.Command {
	var data, summary bool
	cmd := &cobra.Command{
		Use:   "query STORE [QUERY]",
		Short: "Find data in a dataset",
		Long: `Print a line for each datum that QUERY selects, archived ones included, in order
of time: its time, segment, offset, size and metadata, with tabs between. Without
QUERY it selects all. Damaged data are named and left out, and the exit code is then 3.
` + queryHelp,
		Example: `  filesys query forecasts 'reftime:=2024-01-15'
  filesys query --data forecasts 'reftime:>=today - 3 days; level:GRIB1,100,500' > recent.grib
  filesys query --summary forecasts`,
		SuggestFor: []string{"find", "search", "select"},
		Args:       cli.Args(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			out, query := cli.Out(cmd), append(args, "")[1]
			if data && (summary || out.JSON) {
				return cli.Usagef("--data needs standard output to itself; leave out --summary and --json")
			}
			path, release, err := locate(cmd, args[0])
			if err != nil {
				return err
			}
			defer release()
			return usingDataset(cmd, path, func(opened *dataset.Dataset) error {
				switch {
				case data:
					return writeData(cmd, opened, query)
				case summary:
					return printSummaryOf(cmd, opened, query)
				}
				return opened.Query(cmd.Context(), query, datumPrinter(out, opened))
			})
		},
	}
	cmd.Flags().BoolVar(&data, "data", false, "write the data themselves, back to back")
	cmd.Flags().BoolVar(&summary, "summary", false, "count the data, and the values of their metadata")
	cli.JSONFlag(cmd)
	return cmd
}

func formatOf(opened *dataset.Dataset) format.Format {
	if known := format.Named(opened.Info().Format); known != nil {
		return *known
	}
	return format.Format{}
}

func writeData(cmd *cobra.Command, opened *dataset.Dataset, query string) error {
	out, progress := cli.Out(cmd), &cli.Progress{}
	if !out.Terminal {
		progress = cli.NewProgress(cmd, "query")
		defer progress.Close()
	} else if !formatOf(opened).Text {
		return cli.Usagef("these data are not text; send them to a file or a pipe")
	}
	return opened.WriteData(cmd.Context(), query, writerFunc(func(p []byte) (int, error) {
		progress.Add(int64(len(p)))
		return out.Write(p)
	}))
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// clause spells an item as the query that finds it.
func clause(item dataset.Item, fields bool) string {
	if fields {
		return meta.Quote(item.Type) + ":" + meta.Quote(item.Value)
	}
	return item.Type + ":" + item.Value
}

func datumPrinter(out *cli.Output, opened *dataset.Dataset) func(dataset.Datum) error {
	var line []byte
	fields := formatOf(opened).Fields
	return func(datum dataset.Datum) error {
		if out.JSON {
			return out.Encode(datum)
		}
		line = append(append(datum.Time.AppendFormat(line[:0], time.RFC3339Nano), '\t'), out.Safe(datum.Segment)...)
		line = strconv.AppendInt(append(line, '\t'), datum.Offset, 10)
		line = append(strconv.AppendInt(append(line, '\t'), datum.Size, 10), '\t')
		for i, item := range datum.Items {
			if i > 0 {
				line = append(line, "; "...)
			}
			line = append(line, out.Safe(clause(item, fields))...)
		}
		_, err := out.Write(append(line, '\n'))
		return err
	}
}

func printSummaryOf(cmd *cobra.Command, opened *dataset.Dataset, query string) error {
	summary, err := opened.Summary(cmd.Context(), query)
	if err != nil && !errors.Is(err, tree.ErrDamaged) {
		return err
	}
	out := cli.Out(cmd)
	if out.JSON {
		return errors.Join(err, out.Encode(summary))
	}
	out.Printf("count: %d\nbytes: %d (%s)\n", summary.Count, summary.Bytes, cli.FormatSize(summary.Bytes))
	if summary.Count > 0 {
		out.Printf("first: %s\nlast:  %s\n", summary.First.Format(time.RFC3339Nano), summary.Last.Format(time.RFC3339Nano))
	}
	for _, counted := range summary.Items {
		out.Printf("%11s  %s\n", humanize.Comma(counted.Count), out.Safe(clause(counted.Item, formatOf(opened).Fields)))
	}
	for _, itemType := range summary.Partial {
		out.Printf("%s has more values than are shown\n", out.Safe(meta.Quote(itemType)))
	}
	return err
}
