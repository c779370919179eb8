package main

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/timespec"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

type storeStatus struct {
	Store string `json:"store"`
	Type  string `json:"type"`
	tree.Usage
	CompactAdvised bool   `json:"compact_advised"`
	HistoryStart   string `json:"history_start,omitempty"`
}

func statCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stat STORE",
		Short: "Show where a store's bytes go",
		Long: `Show how many files a store holds, how its bytes divide into live, dead and
index, whether compacting is worthwhile, and how far back --at reaches. For a
dataset it also draws which periods have data, and lists the gaps.`,
		Example: `  filesys stat store
  filesys stat --json store`,
		SuggestFor: []string{"info", "du", "df"},
		Args:       cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, release, err := locate(cmd, args[0])
			if err != nil {
				return err
			}
			defer release()
			if holdsDataset(path) {
				return usingDataset(cmd, path, func(opened *dataset.Dataset) error { return statDataset(cmd, args[0], opened) })
			}
			return readingAt(cmd, path, store.Options{}, func(opened store.Store) error { return statStore(cmd, args[0], opened) })
		},
	}
	cli.JSONFlag(cmd)
	return cmd
}

func statStore(cmd *cobra.Command, name string, opened store.Store) error {
	usage, err := treeops.Usage(cmd.Context(), opened.Tree)
	if err != nil {
		return err
	}
	status := storeStatus{Store: name, Type: opened.Type, Usage: usage, CompactAdvised: treeops.WorthCompacting(usage)}
	if historian, ok := opened.Tree.(store.Historian); ok {
		status.HistoryStart = timespec.Format(historian.HistoryStart())
	}
	out := cli.Out(cmd)
	if out.JSON {
		return out.Encode(status)
	}
	status.print(out)
	return nil
}

func (s storeStatus) print(out *cli.Output) {
	row := func(label, text string) { statRow(out, label, text) }
	row("store", s.Store)
	row("type", s.Type)
	row("files", humanize.Comma(s.Files))
	row("directories", humanize.Comma(s.Directories))
	row("contents", cli.FormatSize(s.ContentBytes))
	if total := s.LiveBytes + s.DeadBytes + s.IndexBytes; total > 0 {
		row("stored", cli.FormatSize(total)+", index included")
		row("  live", share(s.LiveBytes, total))
		row("  dead", share(s.DeadBytes, total))
		row("  index", share(s.IndexBytes, total))
	}
	if s.HistoryStart != "" {
		row("history", "back to "+s.HistoryStart)
	}
	advice := "not worthwhile"
	if s.CompactAdvised {
		advice = "run: filesys compact " + cli.Quote(s.Store)
	}
	row("compaction", "would free "+cli.FormatSize(s.DeadBytes)+"; "+advice)
	if s.Failure != "" {
		row("failure", s.Failure)
	}
}

func statRow(out *cli.Output, label, text string) {
	out.Printf("%-12s %s\n", label+":", out.Safe(text))
}

func share(part, total int64) string {
	const width = 30
	fraction := max(0, min(1, float64(part)/float64(total)))
	filled := int(fraction*width + 0.5)
	return fmt.Sprintf("%-9s %3.0f%% %s%s", cli.FormatSize(part), 100*fraction, strings.Repeat("#", filled), strings.Repeat(".", width-filled))
}
