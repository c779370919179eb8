package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/tree"
)

const queryHelp = `
A QUERY is clauses between semicolons, all of which must hold; "or" gives a
clause alternatives, and a field left empty matches anything:

  reftime:=2024-01-15        reftime:>=today - 3 days,=12:00      reftime:>2023,%6h
  origin:GRIB1,98            product:GRIB2,,0,1,37                run:MINUTE,12
  level:GRIB1,100,500 or GRIB1,100,700        timerange:Timedef,3h
  area:GRIB:Ni=360           proddef:GRIB:pf=5                    area:VM2,1234
  station:"north pier"; wind:>20              (the fields of JSON lines)`

// holdsDataset is false too for a path that cannot be opened, which the caller then finds.
func holdsDataset(path string) bool {
	_, name, _ := store.Detect(path)
	return store.IsDataset(name)
}

// usingDataset opens a dataset for a command that works on nothing else, and gives
// the errors of queries their exit codes.
func usingDataset(cmd *cobra.Command, path string, use func(*dataset.Dataset) error) error {
	if _, name, err := store.Detect(path); err != nil {
		return err
	} else if !store.IsDataset(name) {
		return fmt.Errorf("%s is a store of type %s, and only datasets take queries; list its files with: filesys ls -R %s", path, name, cli.Quote(path))
	}
	opened, err := dataset.Open(path, dataset.Options{Warn: warner(cmd)})
	if err != nil {
		return err
	}
	switch err = use(opened); {
	case errors.Is(err, dataset.ErrBadQuery):
		return cli.Usagef("%w", err)
	case errors.Is(err, tree.ErrDamaged):
		return cli.Flawedf("%w", err)
	}
	return err
}

// refuseFlags fails if any of the named flags is given.
func refuseFlags(cmd *cobra.Command, why string, names ...string) error {
	if at := slices.IndexFunc(names, cmd.Flags().Changed); at >= 0 {
		return cli.Usagef("--%s %s", names[at], why)
	}
	return nil
}

// settingFlags are the keys of a dataset's config, with hyphens for spaces.
var settingFlags = [][2]string{
	{"format", "a dataset's `FORMAT`: " + strings.Join(format.Names(), ", ")},
	{"step", "the `STEP` of time that a segment holds: daily, weekly, biweekly, monthly, yearly or single"},
	{"unique", "the `LIST` of metadata that tell data apart; '' for no duplicates (default: all that the format has)"},
	{"index", "the `LIST` of metadata to index for queries"},
	{"segments", "the `KIND` of segment: concat, one file; or dir, a file for each datum"},
	{"replace", "`WHEN` a duplicate replaces the datum that is there: no, yes or usn"},
	{"archive-age", "the `DAYS` after which a repack archives a segment"},
	{"delete-age", "the `DAYS` after which a repack deletes a segment"},
	{"manifest", "the `ENCODING` of a simple dataset's manifest: text or sqlite"},
	{"filter", "a `QUERY` that all imported data must match"},
	{"time-field", "the `FIELD` of a JSON line that holds its time (default time)"},
	{"time-unit", "the `UNIT` of a time given as a number: s, ms, us or ns"},
	{"time-pattern", "the `PATTERN` of the time in a file's name, such as radar_%Y%m%d_%H%M"},
}

func addSettingFlags(flags *pflag.FlagSet) {
	for _, flag := range settingFlags {
		flags.String(flag[0], "", flag[1])
	}
}

// settingsOf checks the flags of a dataset against the type, and returns them as its settings.
func settingsOf(cmd *cobra.Command, storeType string) (map[string]string, error) {
	settings, names := map[string]string{}, []string(nil)
	for _, flag := range settingFlags {
		if names = append(names, flag[0]); cmd.Flags().Changed(flag[0]) {
			settings[strings.ReplaceAll(flag[0], "-", " ")] = cmd.Flags().Lookup(flag[0]).Value.String()
		}
	}
	if !store.IsDataset(storeType) {
		return nil, refuseFlags(cmd, "is for datasets; add --type iseg or --type simple", names...)
	}
	settings["type"] = storeType
	if _, err := config.Compose(settings); err != nil {
		return nil, cli.Usagef("%w", err)
	}
	return settings, nil
}

func removeByQuery(cmd *cobra.Command, path string, options rmOptions) error {
	if strings.Trim(options.query, "; \t\r\n") == "" {
		return cli.Usagef("an empty query would delete all data; if that is meant, write: --query 'reftime:>=0001'")
	}
	if err := errors.Join(refuseFlags(cmd, "does not go with --query", "recursive", "force", "null"), locateLocal(cmd, path)); err != nil {
		return err
	}
	return usingDataset(cmd, path, func(opened *dataset.Dataset) error {
		out, deletion := cli.Out(cmd), dataset.DeleteOptions{DryRun: options.dryRun}
		if !out.JSON && (options.dryRun || options.verbose) {
			show := datumPrinter(out, opened)
			deletion.Each = func(datum dataset.Datum) { _ = show(datum) } // a reader that leaves must not stop it halfway
		}
		report, err := opened.Delete(cmd.Context(), options.query, deletion)
		switch size := cli.FormatSize(report.Bytes); {
		case err != nil && report.Deleted == 0:
		case out.JSON:
			_ = out.Encode(struct { // Run reports a failed write
				dataset.DeleteReport
				DryRun bool `json:"dry_run"`
			}{report, options.dryRun})
		case options.dryRun:
			out.Printf("would delete %s, %s\n", countData(report.Deleted), size)
		case report.Deleted == 0:
			out.Printf("deleted nothing: no data match\n")
		default:
			out.Printf("deleted %s, %s; free the space with: filesys repack %s\n", countData(report.Deleted), size, out.Safe(cli.Quote(path)))
		}
		return err
	})
}

func countData(count int64) string { return cli.Count(count, "datum", "data") }
