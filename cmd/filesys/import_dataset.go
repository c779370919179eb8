package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/cli"
)

type datasetImport struct {
	ignoreDuplicates             bool
	saveRejected, saveDuplicates string
}

var datasetImportFlags = []string{"ignore-duplicates", "save-rejected", "save-duplicates"}

func (o *datasetImport) addFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.ignoreDuplicates, "ignore-duplicates", false, "in a dataset, do not exit 3 for duplicates")
	cmd.Flags().StringVar(&o.saveRejected, "save-rejected", "", "add what a dataset rejects to the end of this `FILE`")
	cmd.Flags().StringVar(&o.saveDuplicates, "save-duplicates", "", "add the duplicates that a dataset leaves out to the end of this `FILE`")
}

func (o *datasetImport) run(cmd *cobra.Command, path string, sources []string, dryRun bool) error {
	if err := errors.Join(refuseFlags(cmd, "is not for datasets, which place data by their time", "into"), locateLocal(cmd, path)); err != nil {
		return err
	}
	return usingDataset(cmd, path, func(opened *dataset.Dataset) error {
		progress := cli.NewProgress(cmd, "import")
		defer progress.Close()
		options := dataset.ImportOptions{DryRun: dryRun, Stdin: cli.Stdin(cmd), Progress: progress.Set}
		saved := map[string]*savedData{}
		for to, name := range map[*io.Writer]string{&options.Rejected: o.saveRejected, &options.Duplicates: o.saveDuplicates} {
			if name == "" || dryRun {
				continue
			}
			if err := keepApart(name, sources); err != nil {
				return err
			}
			if saved[name] == nil {
				saved[name] = &savedData{path: name}
			}
			*to = saved[name]
		}
		report, err := opened.Import(cmd.Context(), sources, options)
		progress.Close()
		for _, file := range saved {
			err = errors.Join(err, file.close())
		}
		if err == nil || report != (dataset.ImportReport{}) {
			printImport(cli.Out(cmd), report, dryRun)
		}
		if err != nil {
			return err
		}
		return o.verdict(report)
	})
}

func keepApart(saved string, sources []string) error {
	target, err := os.Stat(saved)
	for _, source := range sources {
		if info, statErr := os.Stat(source); err == nil && statErr == nil && os.SameFile(target, info) {
			return cli.Usagef("%s is a source too; save what is left out to another file", saved)
		}
	}
	return nil
}

func printImport(out *cli.Output, report dataset.ImportReport, dryRun bool) {
	if out.JSON {
		_ = out.Encode(struct { // Run reports a failed write
			dataset.ImportReport
			DryRun bool `json:"dry_run"`
		}{report, dryRun})
		return
	}
	out.Printf("%s imported, %s replaced, %s, %s rejected; %s stored", humanize.Comma(report.Imported), humanize.Comma(report.Replaced),
		cli.Count(report.Duplicates, "duplicate", "duplicates"), humanize.Comma(report.Rejected), cli.FormatSize(report.Bytes))
	if dryRun {
		out.Printf(" (dry run: nothing was changed)")
	}
	out.Printf("\n")
}

func (o *datasetImport) verdict(report dataset.ImportReport) error {
	switch duplicates := cli.Count(report.Duplicates, "duplicate was", "duplicates were"); {
	case report.Rejected > 0:
		return cli.Flawedf("%s rejected; see above", cli.Count(report.Rejected, "datum was", "data were"))
	case report.Duplicates == 0 || o.ignoreDuplicates:
		return nil
	case report.Differing > 0:
		return cli.Flawedf("%s left out, %s with other bytes than the dataset has; keep them with --save-duplicates FILE, "+
			`or let them replace the old with "replace = yes" in the config`, duplicates, humanize.Comma(report.Differing))
	default:
		return cli.Flawedf("%s left out, as the dataset has the same bytes; --ignore-duplicates accepts that", duplicates)
	}
}

// savedData is a file that is made only if there is something to save.
type savedData struct {
	path   string
	file   *os.File
	buffer *bufio.Writer
}

func (s *savedData) Write(p []byte) (int, error) {
	if s.file == nil {
		file, err := os.OpenFile(s.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666)
		if err != nil {
			return 0, fmt.Errorf("saving what was left out: %w", err)
		}
		s.file, s.buffer = file, bufio.NewWriter(file)
	}
	return s.buffer.Write(p)
}

func (s *savedData) close() error {
	if s.file == nil {
		return nil
	}
	err := s.buffer.Flush()
	if syncErr := s.file.Sync(); !errors.Is(syncErr, syscall.EINVAL) { // a pipe cannot be synced
		err = errors.Join(err, syncErr)
	}
	return errors.Join(err, s.file.Close())
}
