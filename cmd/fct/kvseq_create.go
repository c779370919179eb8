package main

import (
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/hindex"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/kvseq"
)

type reprValue struct{ *kvseq.Repr }

func (reprValue) Type() string { return "REPR" }

func (v reprValue) Set(text string) (err error) {
	*v.Repr, err = kvseq.ParseRepr(text)
	return err
}

// tableFlags describes a hindex.
type tableFlags struct {
	cells    int64
	cellSize string
}

func (t *tableFlags) add(cmd *cobra.Command, cellsHelp string) {
	t.cellSize = "2"
	cmd.Flags().Int64Var(&t.cells, "cells", 0, cellsHelp)
	cmd.Flags().Var(cli.Choice(&t.cellSize, "1", "2"), "cell-size", "words in a cell of a hindex: 2 stores each key's hash too")
}

func (t *tableFlags) layout() hindex.Layout {
	return hindex.Layout{Cells: t.cells, StoreHashes: t.cellSize == "2"}
}

func asUsage(err error) error {
	if errors.Is(err, fs.ErrInvalid) {
		return cli.Usagef("%w", err)
	}
	return err
}

func createCommand() *cobra.Command {
	var layout kvseq.Layout
	var table tableFlags
	format := "kvseq"
	cmd := &cobra.Command{
		Use:   "create FILE",
		Short: "Make an empty kvseq or hindex",
		Long: `Make an empty kvseq, or with --type hindex a hash table from keys to numbers. For
an index over a kvseq, see "fct index".

REPR says how keys or values are stored:
  variable         any length (keys up to 64 KiB)
  short            up to 255 bytes
  fixed:N          exactly N bytes, with no length field
  preallocated:N   up to N bytes, 255 at most, which "fct set" can change in place`,
		Example: `  fct create words.kv
  fct create --keys fixed:8 --values preallocated:32 --delete-flag --align 8 states.kv
  fct create --type hindex --cells 100000 counts.hx`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			foreign := map[string][]string{
				"kvseq":  {"cells", "cell-size"},
				"hindex": {"keys", "values", "delete-flag", "align", "increment", "purpose"},
			}
			for _, name := range foreign[format] {
				if cmd.Flags().Changed(name) {
					return cli.Usagef("--%s is not for --type %s", name, format)
				}
			}
			if format == "kvseq" {
				return asUsage(kvseq.Create(args[0], layout))
			} else if table.cells == 0 {
				return cli.Usagef("a hindex needs --cells: about twice the number of keys")
			}
			return asUsage(hindex.Create(args[0], table.layout()))
		},
	}
	flags := cmd.Flags()
	flags.Var(cli.Choice(&format, "kvseq", "hindex"), "type", "what to make")
	flags.Var(reprValue{&layout.Key}, "keys", "how keys are stored")
	flags.Var(reprValue{&layout.Value}, "values", "how values are stored")
	flags.BoolVar(&layout.DeleteFlag, "delete-flag", false, "let entries be deleted")
	flags.Var(cli.Size(&layout.Align), "align", "start entries at multiples of this power of two, up to 4096")
	flags.Var(cli.Size(&layout.Increment), "increment", "reserve disk space in steps of this (default 4 MiB)")
	flags.StringVar(&layout.Purpose, "purpose", "", "the file's `ROLE`, in up to 8 characters")
	table.add(cmd, "the number of cells of a hindex, which never changes")
	return cmd
}

func indexCommand() *cobra.Command {
	var table tableFlags
	var update bool
	cmd := &cobra.Command{
		Use:   "index KVSEQ INDEX",
		Short: "Build a hindex over a kvseq",
		Long: `Build an index that finds each key's last entry at once, or replace an older one.
Name it to other commands with --index.

It covers the kvseq up to its checkpoint. Later entries are found too, by reading
them, until --update or "fct add --index" takes them in.`,
		Example: `  fct index words.kv words.hx
  fct get --index words.hx words.kv hello`,
		Args: cli.Args(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return new(keyed).use(cmd, args[0], kvseq.Options{}, func(data entries) (err error) {
				if !update {
					progress := cli.NewProgress(cmd, "index")
					defer progress.Close()
					return asUsage(hindex.Build(cmd.Context(), args[1], data.File, table.layout(), progress.Set))
				}
				index, err := hindex.OpenIndex(args[1], data.File, hindex.Options{Write: true})
				if err != nil {
					return err
				}
				defer closing(index, &err)
				return index.Update(cmd.Context())
			}, nil)
		},
	}
	table.add(cmd, "the number of cells (default: twice the entries, and at least 1024)")
	cmd.Flags().BoolVar(&update, "update", false, "only add the entries that the index lacks")
	cmd.MarkFlagsMutuallyExclusive("update", "cells")
	cmd.MarkFlagsMutuallyExclusive("update", "cell-size")
	return cmd
}
