package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/timespec"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/segment/bundle"
	"github.com/seqfs/seqfs/tree"
)

const bundleOrFolder = "\nBUNDLE may also be a folder of bundles."

// withBundles ends with exit code 3 if a folder's bundle had to be passed over.
func withBundles(cmd *cobra.Command, path string, use func(*bundle.Reader) error) error {
	var refused int64
	indexName, _ := cmd.Flags().GetString("index-name")
	reader, err := bundle.Open(path, bundle.Options{IndexName: indexName, Warn: func(err error) {
		refused++
		cli.Warnf(cmd, "%v", err)
	}})
	if err != nil {
		return err
	}
	defer reader.Close()
	if refused == 0 && len(reader.Bundles()) == 0 {
		return fmt.Errorf("%s holds no bundles; make one with: fct bundle export DIR %s", path, cli.Quote(path))
	}
	if err = use(reader); err == nil && refused > 0 {
		return cli.Flawedf("passed over %s", cli.Count(refused, "bundle", "bundles"))
	}
	return err
}

func indexNameFlag(cmd *cobra.Command) {
	cmd.Flags().String("index-name", "", "read only the bundles of the index `NAME`")
}

func bundleListCommand() *cobra.Command {
	var long, directories bool
	cmd := &cobra.Command{
		Use:     "list BUNDLE...",
		Short:   "List the files that are not deleted",
		Long:    "List the path of each file that is not deleted, and of each empty directory." + bundleOrFolder,
		Example: "  fct bundle list -l bundles/*.bundle\n  fct bundle list --index-name products bundles",
		Aliases: []string{"ls"},
		Args:    cli.Args(1, -1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			out := cli.Out(cmd)
			for _, arg := range args {
				err = errors.Join(err, withBundles(cmd, arg, func(reader *bundle.Reader) error {
					return tree.Walk(reader, tree.Root, func(path string, entry tree.Entry) error {
						if err := errors.Join(entry.Err, cmd.Context().Err()); err != nil {
							return err
						} else if entry.Attr.Mode.IsDir() && !directories && !treeops.IsEmpty(reader, entry.Attr.ID) {
							return nil
						}
						return printBundled(out, path, entry.Attr, long)
					})
				}))
			}
			return err
		},
	}
	cmd.Flags().BoolVarP(&long, "long", "l", false, "show modes, sizes and times")
	cmd.Flags().BoolVarP(&directories, "directories", "d", false, "list all directories too")
	indexNameFlag(cmd)
	cli.JSONFlag(cmd)
	cli.NullFlag(cmd)
	return cmd
}

func printBundled(out *cli.Output, path string, attr tree.Attr, long bool) error {
	if attr.Mode.IsDir() {
		path += "/"
	}
	if out.JSON {
		return out.Encode(struct {
			Path    string `json:"path"`
			PathHex string `json:"path_hex,omitempty"`
			Mode    string `json:"mode"`
			Size    int64  `json:"size"`
			Mtime   string `json:"mtime"`
		}{path, cli.HexUnlessText(path), fmt.Sprintf("%04o", unixmode.To(attr.Mode)&0o7777), attr.Size, timespec.Format(attr.Mtime)})
	}
	if long {
		out.Printf("%s %12d %s ", attr.Mode, attr.Size, attr.Mtime.UTC().Format(time.RFC3339))
	}
	return out.Name(path)
}

func bundleInfoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "info BUNDLE...",
		Short:   "Show each bundle's id, index name and size",
		Long:    "Show each bundle's id, index name, size, files and tombstones." + bundleOrFolder,
		Example: "  fct bundle info bundles",
		Args:    cli.Args(1, -1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			out := cli.Out(cmd)
			for _, arg := range args {
				err = errors.Join(err, withBundles(cmd, arg, func(reader *bundle.Reader) (err error) {
					for _, info := range reader.Bundles() {
						if out.JSON {
							err = errors.Join(err, out.Encode(info))
							continue
						}
						out.Printf("%s: id %s, index %q, %s, %s, %s\n", out.Safe(info.Path), info.ID, info.IndexName, cli.FormatSize(info.Size),
							cli.Count(info.Files, "file", "files"), cli.Count(int64(info.Tombstones), "tombstone", "tombstones"))
					}
					return err
				}))
			}
			return err
		},
	}
	indexNameFlag(cmd)
	cli.JSONFlag(cmd)
	return cmd
}

func bundleCatCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:        "cat BUNDLE PATH...",
		Short:      "Print files",
		Long:       "Print files one after another. Symbolic links are followed within the bundle." + bundleOrFolder,
		Example:    "  fct bundle cat bundles meta.json",
		SuggestFor: []string{"get"},
		Args:       cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withBundles(cmd, args[0], func(reader *bundle.Reader) (failures error) {
				buffer := make([]byte, 1<<20)
				for _, name := range args[1:] {
					file, err := tree.Resolve(reader, name)
					if errors.Is(err, fs.ErrNotExist) {
						err = errors.New("no such file; see what there is with: fct bundle list " + cli.Quote(args[0]))
					} else if err == nil && !file.Mode.IsRegular() {
						err = errors.New("not a regular file")
					}
					for contents := tree.NewReader(reader, file); err == nil; {
						var n int
						n, err = contents.Read(buffer)
						if _, writeErr := cli.Out(cmd).Write(buffer[:n]); writeErr != nil || cmd.Context().Err() != nil {
							return errors.Join(writeErr, cmd.Context().Err())
						}
					}
					if !errors.Is(err, io.EOF) {
						failures = errors.Join(failures, fmt.Errorf("%s: %w", name, err))
					}
				}
				return failures
			})
		},
	}
	indexNameFlag(cmd)
	return cmd
}

func bundleVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:        "verify BUNDLE...",
		Short:      "Read bundles through, and report damage",
		Long:       "Verify the checksums of all metadata and files, and exit 3 on damage." + bundleOrFolder,
		Example:    "  fct bundle verify bundles/*.bundle",
		SuggestFor: []string{"check"},
		Args:       cli.Args(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			progress := cli.NewProgress(cmd, "verify")
			defer progress.Close()
			var all maint.Report
			for _, arg := range args {
				report, err := bundle.Check(cmd.Context(), arg, maint.Options{Accurate: true, Progress: progress.Set})
				if err != nil {
					return err
				} else if report.BytesBefore == 0 && len(report.Findings) == 0 {
					return fmt.Errorf("%s holds no bundles; check the path", arg)
				}
				all.Findings = append(all.Findings, report.Findings...)
				all.Files, all.BytesBefore = all.Files+report.Files, all.BytesBefore+report.BytesBefore
			}
			progress.Close()
			return cli.PrintReport(cmd, all, cli.Job{})
		},
	}
	cli.JSONFlag(cmd)
	return cmd
}
