package main

import (
	"errors"
	"path"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/dataset/coverage"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

type datasetStatus struct {
	storeStatus
	Format  string           `json:"format"`
	Step    string           `json:"step"`
	Arkimet bool             `json:"arkimet"`
	Count   int64            `json:"count"`
	Periods []dataset.Period `json:"periods"`
	Gaps    []coverage.Gap   `json:"gaps"`
}

func statDataset(cmd *cobra.Command, name string, opened *dataset.Dataset) error {
	periods, err := opened.Periods(cmd.Context())
	if err != nil && !errors.Is(err, tree.ErrDamaged) {
		return err
	}
	info := opened.Info()
	chart, dirs := coverage.Of(info.Step, periods), map[string]bool{}
	s := datasetStatus{storeStatus: storeStatus{Store: name, Type: info.Type},
		Format: info.Format, Step: info.Step, Arkimet: info.Arkimet, Periods: periods, Gaps: chart.Gaps}
	for _, p := range periods {
		s.Count, s.Files = s.Count+p.Count, s.Files+min(p.Count, 1)
		s.LiveBytes, s.DeadBytes, s.IndexBytes = s.LiveBytes+p.Bytes, s.DeadBytes+p.DeadBytes, s.IndexBytes+p.IndexBytes
		dirs[path.Dir(p.Name)] = true
	}
	delete(dirs, ".")
	s.Directories, s.ContentBytes, s.CompactAdvised = int64(len(dirs)), s.LiveBytes, !info.Arkimet && treeops.WorthCompacting(s.Usage)
	out := cli.Out(cmd)
	if out.JSON {
		return errors.Join(err, out.Encode(s))
	}
	s.print(out)
	s.printCoverage(out, chart)
	return err
}

func (s datasetStatus) printCoverage(out *cli.Output, chart coverage.Chart) {
	const mostGaps = 10
	if s.Arkimet {
		statRow(out, "written by", "arkimet, so it can only be read")
	}
	statRow(out, "format", s.Format)
	statRow(out, "step", s.Step)
	statRow(out, "data", humanize.Comma(s.Count))
	if len(chart.Rows) == 0 {
		return
	}
	statRow(out, "coverage", coverage.Legend)
	for _, row := range chart.Rows {
		out.Printf("  %s\n", row)
	}
	statRow(out, "gaps", humanize.Comma(int64(len(s.Gaps))))
	for _, gap := range s.Gaps[:min(len(s.Gaps), mostGaps)] {
		out.Printf("  %s to %s, %s\n", gap.Start.Format(time.DateOnly), gap.End.AddDate(0, 0, -1).Format(time.DateOnly),
			cli.Count(int64(gap.Periods), "period", "periods"))
	}
	if len(s.Gaps) > mostGaps {
		out.Printf("  and %d more, which --json lists\n", len(s.Gaps)-mostGaps)
	}
}
