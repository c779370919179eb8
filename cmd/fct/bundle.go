package main

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/segment/bundle"
	"github.com/seqfs/seqfs/tree"
)

func bundleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bundle",
		Short: "Make, read and join bundles",
		Long: `A bundle is a directory in one immutable file. A folder of bundles reads and mounts
as one tree, in which the newest export wins a name.`,
		Example: `  fct bundle export index bundles
  fct bundle list bundles
  fct bundle merge --output merged bundles/*.bundle`,
	}
	cmd.AddCommand(bundleExportCommand(), bundleListCommand(), bundleInfoCommand(), bundleCatCommand(), bundleVerifyCommand(),
		bundleDeleteCommand(),
		bundleJoinCommand(bundle.Combine, "combine", "Join bundles into one, without reading their contents", "keep"),
		bundleJoinCommand(bundle.Merge, "merge", "Join bundles into one, and drop deleted and shadowed bytes", "drop"))
	return cmd
}

func bundleExportCommand() *cobra.Command {
	exporter := bundle.Exporter{MaxSize: bundle.DefaultMaxSize}
	compress := "none"
	cmd := &cobra.Command{
		Use:   "export DIR OUTDIR",
		Short: "Write a directory as a new bundle",
		Long: `Write DIR as OUTDIR/ID.bundle, or as several bundles if it passes --max-size, and
print each path. Names like .tantivy-*.lock and .tmp* are named and left out. So is
a file that cannot be read or changes meanwhile, and the exit code is then 3.`,
		Example: `  fct bundle export --index-name products index bundles
  fct bundle export --compress zstd --max-size 1GB docs bundles`,
		SuggestFor: []string{"create", "pack"},
		Args:       cli.Args(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if exporter.MaxSize <= 0 {
				return cli.Usagef("--max-size must be above 0")
			}
			var rejected, ignored int64
			progress := cli.NewProgress(cmd, "export")
			exporter.Source, exporter.Output, exporter.Compress = args[0], args[1], compress == "zstd"
			exporter.Skipped = func(err error) {
				rejected++
				cli.Warnf(cmd, "%v", err)
			}
			exporter.Ignored = func(path string) {
				ignored++
				cli.Warnf(cmd, "%s: left out, as .tmp*, .tantivy-*.lock and OUTDIR always are", path)
			}
			if progress.Shown() {
				ctx, cancel := context.WithCancel(cmd.Context())
				defer cancel()
				go addUpSizes(ctx, args[0], progress)
				var shown int64
				exporter.Progress = func(done, _ int64) {
					progress.Add(done - shown)
					shown = done
				}
			}
			paths, err := exporter.Commit(cmd.Context())
			progress.Close()
			if out := cli.Out(cmd); out.JSON {
				err = errors.Join(err, out.Encode(struct {
					Paths    []string `json:"paths"`
					Rejected int64    `json:"rejected"`
					Ignored  int64    `json:"ignored"`
				}{append([]string{}, paths...), rejected, ignored}))
			} else {
				for _, path := range paths {
					err = errors.Join(err, out.Name(path))
				}
			}
			if err == nil && rejected > 0 {
				return cli.Flawedf("left out %s", cli.Count(rejected, "file", "files"))
			}
			return err
		},
	}
	cmd.Flags().StringVar(&exporter.IndexName, "index-name", bundle.DefaultIndexName, "the `NAME` of the index that the bundle belongs to")
	cmd.Flags().Var(cli.Size(&exporter.MaxSize), "max-size", "start another bundle after so many bytes of files")
	cmd.Flags().Lookup("max-size").DefValue = "4GB"
	cmd.Flags().Var(cli.Choice(&compress, "none", "zstd"), "compress", "how to store the contents")
	cli.JSONFlag(cmd)
	cli.NullFlag(cmd)
	return cmd
}

// addUpSizes gives a bar its total while the work is under way.
func addUpSizes(ctx context.Context, dir string, progress *cli.Progress) {
	var total int64
	_ = filepath.WalkDir(dir+"/", func(_ string, entry fs.DirEntry, err error) error { // the export reports what is unreadable
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				total += info.Size()
			}
		}
		return ctx.Err()
	})
	progress.AddTotal(total)
}

func bundleDeleteCommand() *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "delete BUNDLE PATH...",
		Short: "Delete paths by appending tombstones",
		Long: `Delete each PATH, with all that is under it, from BUNDLE and from the older bundles
beside it. The bytes stay until a merge.`,
		Example: `  newest=$(ls bundles/*.bundle | tail -1)
  fct bundle delete "$newest" drafts/old.txt`,
		Aliases:    []string{"rm"},
		SuggestFor: []string{"remove"},
		Args:       cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			unknown, err := unknownPaths(args[0], args[1:])
			if err == nil && !dryRun {
				err = bundle.Delete(args[0], args[1:]...)
			}
			if err != nil {
				return err
			}
			for _, path := range unknown {
				cli.Warnf(cmd, "%s: neither the bundle nor its folder shows this path; its tombstone counts only if an older bundle brings it", path)
			}
			if dryRun {
				for _, path := range args[1:] {
					cli.Out(cmd).Printf("would delete %s\n", cli.Out(cmd).Safe(path))
				}
			}
			return nil
		},
	}
	cli.DryRunFlag(cmd, &dryRun)
	return cmd
}

// unknownPaths returns those that are probably mistyped, and refuses what Delete would.
func unknownPaths(path string, paths []string) ([]string, error) {
	if err := bundle.CanDelete(path, paths...); err != nil {
		return nil, err
	}
	for _, place := range []string{path, filepath.Dir(path)} {
		reader, err := bundle.Open(place, bundle.Options{})
		if err != nil {
			continue
		}
		var unknown []string
		for _, path := range paths {
			if _, err := tree.ResolveLink(reader, path); errors.Is(err, fs.ErrNotExist) {
				unknown = append(unknown, path)
			}
		}
		reader.Close()
		if paths = unknown; len(paths) == 0 {
			break
		}
	}
	return paths, nil
}

// joinReport has a list of paths, as the report of an export has.
type joinReport struct {
	Paths     []string `json:"paths"`
	Files     int64    `json:"files"`
	DeadBytes int64    `json:"dead_bytes"`
	DryRun    bool     `json:"dry_run"`
}

type joinFunc func(context.Context, string, []string, bundle.JoinOptions) (bundle.Joined, error)

func bundleJoinCommand(join joinFunc, name, short, deadBytesFate string) *cobra.Command {
	var options bundle.JoinOptions
	var output string
	cmd := &cobra.Command{
		Use:   name + " --output OUTDIR BUNDLE...",
		Short: short,
		Long: short + `.
Print the new bundle's path. The old ones stay, and can then be removed: their folder
shows the same files with them, without them, and whichever other bundles it holds.` + bundleOrFolder,
		Example: "  old=(bundles/*.bundle)\n  fct bundle " + name + ` --output bundles "${old[@]}" && rm "${old[@]}"`,
		Args:    cli.Args(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if output == "" {
				return cli.Usagef("--output must name the folder for the new bundle")
			}
			progress := cli.NewProgress(cmd, name)
			options.Progress = progress.Set
			joined, err := join(cmd.Context(), output, args, options)
			progress.Close()
			switch out := cli.Out(cmd); {
			case err != nil:
				return err
			case out.JSON:
				report := joinReport{Paths: []string{}, Files: joined.Files, DeadBytes: joined.DeadBytes, DryRun: options.DryRun}
				if !options.DryRun {
					report.Paths = append(report.Paths, joined.Path)
				}
				return out.Encode(report)
			case options.DryRun:
				out.Printf("would write %s to %s, and %s %s of deleted and shadowed files\n",
					cli.Count(joined.Files, "file", "files"), out.Safe(output), deadBytesFate, cli.FormatSize(joined.DeadBytes))
				return nil
			default:
				return out.Name(joined.Path)
			}
		},
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "write the new bundle into `OUTDIR`")
	cmd.Flags().StringVar(&options.IndexName, "index-name", "", "the new bundle's index `NAME`, needed if the old ones differ")
	cli.DryRunFlag(cmd, &options.DryRun)
	cli.JSONFlag(cmd)
	cli.NullFlag(cmd)
	return cmd
}
