package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/segment/sorted"
)

func sortedCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sorted",
		Short: "Change and read sorted segments",
		Long: `A sorted segment is a key-value store in order of key, kept in the directory SEGMENT.
It mounts as a file per key, and filesys checks and repairs it.`,
		Example: `  fct sorted put words hello bonjour
  fct sorted get words hello
  fct sorted list --prefix he words`,
	}
	cmd.PersistentFlags().Bool("hex", false, "keys are written in hexadecimal")
	cmd.PersistentFlags().Bool("encoded", false, "keys are percent-encoded, as the names in a mount are")
	cmd.MarkFlagsMutuallyExclusive("hex", "encoded")
	cmd.AddCommand(sortedPutCommand(), sortedGetCommand(), sortedDeleteCommand(), sortedListCommand(), sortedCompactCommand())
	return cmd
}

func withSegment(cmd *cobra.Command, dir string, options sorted.Options, use func(*sorted.Segment) error) error {
	options.Warn = func(err error) { cli.Warnf(cmd, "%v", err) }
	segment, err := sorted.Open(dir, options)
	if err != nil {
		return err
	}
	return errors.Join(use(segment), segment.Close())
}

func sortedKey(cmd *cobra.Command, text string) ([]byte, error) {
	if encoded, _ := cmd.Flags().GetBool("encoded"); !encoded || text == "" {
		inHex, _ := cmd.Flags().GetBool("hex")
		return (&keyed{hex: inHex}).key(text)
	}
	key, ok := keyname.Decode(text)
	if !ok {
		return nil, cli.Usagef("%q is not the encoded form of a key; those bytes encode as %q", text, keyname.Encode(text))
	}
	return []byte(key), nil
}

// keySpeller returns the reverse of [sortedKey].
func keySpeller(cmd *cobra.Command) func(key []byte) string {
	if encoded, _ := cmd.Flags().GetBool("encoded"); encoded {
		return func(key []byte) string { return keyname.Encode(string(key)) }
	}
	inHex, _ := cmd.Flags().GetBool("hex")
	return (&keyed{hex: inHex}).text
}

func noSuchKey(dir, key string) error {
	return fmt.Errorf("%s: %w: %q; see what there is with: fct sorted list %s", dir, sorted.ErrNotFound, key, cli.Quote(dir))
}

func sortedPutCommand() *cobra.Command {
	return &cobra.Command{
		Use:        "put SEGMENT KEY [VALUE]",
		Short:      "Set a key, and make the segment if it is missing",
		Long:       "Set KEY to VALUE, or to standard input if there is no VALUE.",
		Example:    "  fct sorted put words hello bonjour\n  date | fct sorted put words today",
		SuggestFor: []string{"add", "set"},
		Args:       cli.Args(2, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			key, err := sortedKey(cmd, args[1])
			var value []byte
			if len(args) == 3 {
				value = []byte(args[2])
			} else if err == nil {
				value, err = io.ReadAll(io.LimitReader(cli.Stdin(cmd), sorted.MaxValue+1))
			}
			if err != nil {
				return err
			}
			return withSegment(cmd, args[0], sorted.Options{Write: true, Create: true}, func(segment *sorted.Segment) error {
				return segment.Put(key, value)
			})
		},
	}
}

func sortedGetCommand() *cobra.Command {
	return &cobra.Command{
		Use:        "get SEGMENT KEY",
		Short:      "Print a key's value",
		Long:       "Print a key's value as it is stored, with no newline added.",
		Example:    "  fct sorted get words hello",
		SuggestFor: []string{"cat"},
		Args:       cli.Args(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			key, err := sortedKey(cmd, args[1])
			if err != nil {
				return err
			}
			return withSegment(cmd, args[0], sorted.Options{}, func(segment *sorted.Segment) error {
				value, err := segment.Get(key)
				if errors.Is(err, sorted.ErrNotFound) {
					return noSuchKey(args[0], args[1])
				} else if err == nil {
					_, err = cli.Out(cmd).Write(value)
				}
				return err
			})
		},
	}
}

func sortedDeleteCommand() *cobra.Command {
	var dryRun, force bool
	cmd := &cobra.Command{
		Use:        "delete SEGMENT KEY...",
		Short:      "Delete keys",
		Example:    "  fct sorted delete words hello today",
		Aliases:    []string{"rm"},
		SuggestFor: []string{"remove"},
		Args:       cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withSegment(cmd, args[0], sorted.Options{Write: !dryRun}, func(segment *sorted.Segment) (failures error) {
				for _, text := range args[1:] {
					key, err := sortedKey(cmd, text)
					var held bool
					if err == nil {
						held, err = segment.Has(key)
					}
					switch {
					case err != nil || !held && force:
					case !held:
						err = noSuchKey(args[0], text)
					case dryRun:
						cli.Out(cmd).Printf("would delete %s\n", cli.Out(cmd).Safe(text))
					default:
						err = segment.Delete(key)
					}
					failures = errors.Join(failures, err)
				}
				return failures
			})
		},
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "pass over keys that are missing")
	cli.DryRunFlag(cmd, &dryRun)
	return cmd
}

func sortedListCommand() *cobra.Command {
	var fromText, prefixText string
	var long, values bool
	cmd := &cobra.Command{
		Use:        "list SEGMENT",
		Short:      "List the keys in order",
		Long:       "List the keys in order of their bytes. In JSON, key_hex and value_hex give the exact\nbytes of what is not UTF-8.",
		Example:    "  fct sorted list -l words\n  fct sorted list --from h --values words",
		Aliases:    []string{"ls"},
		SuggestFor: []string{"scan"},
		Args:       cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			from, fromErr := sortedKey(cmd, fromText)
			prefix, prefixErr := sortedKey(cmd, prefixText)
			if err := errors.Join(fromErr, prefixErr); err != nil {
				return err
			} else if bytes.Compare(from, prefix) < 0 {
				from = prefix
			}
			spell := keySpeller(cmd)
			return withSegment(cmd, args[0], sorted.Options{}, func(segment *sorted.Segment) error {
				var failure error
				err := segment.Scan(from, func(it *sorted.Iterator) bool {
					if !bytes.HasPrefix(it.Key(), prefix) {
						return false
					}
					row := sortedRow{Key: spell(it.Key()), Size: it.Size()}
					if values {
						if row.value, failure = it.Value(); errors.Is(failure, sorted.ErrInterrupted) {
							row.value, failure = segment.Get(it.Key())
						}
					}
					if errors.Is(failure, fs.ErrNotExist) {
						failure = nil
					} else if failure == nil {
						failure = errors.Join(row.print(cli.Out(cmd), long, values), cmd.Context().Err())
					}
					return failure == nil
				})
				return errors.Join(err, failure)
			})
		},
	}
	cmd.Flags().StringVar(&fromText, "from", "", "start at this `KEY`")
	cmd.Flags().StringVar(&prefixText, "prefix", "", "list only the keys that start with `TEXT`")
	cmd.Flags().BoolVarP(&long, "long", "l", false, "show the size of each value")
	cmd.Flags().BoolVar(&values, "values", false, "show each value, after a tab")
	cli.JSONFlag(cmd)
	cli.NullFlag(cmd)
	return cmd
}

type sortedRow struct {
	Key      string  `json:"key"`
	KeyHex   string  `json:"key_hex,omitempty"`
	Size     int64   `json:"size"`
	Value    *string `json:"value,omitempty"`
	ValueHex string  `json:"value_hex,omitempty"`
	value    []byte
}

func (row sortedRow) print(out *cli.Output, long, values bool) error {
	if out.JSON {
		row.KeyHex = cli.HexUnlessText(row.Key)
		if values {
			row.Value = new(string(row.value))
			row.ValueHex = cli.HexUnlessText(*row.Value)
		}
		return out.Encode(row)
	}
	if long {
		out.Printf("%12d ", row.Size)
	}
	if values {
		out.Printf("%s\t", out.Safe(row.Key))
		return out.Name(string(row.value))
	}
	return out.Name(row.Key)
}

func sortedCompactCommand() *cobra.Command {
	var options maint.Options
	cmd := &cobra.Command{
		Use:     "compact SEGMENT",
		Short:   "Fold the changes into a new table",
		Long:    "Fold the changes into a new table, as happens by itself at a threshold.\nFor a mounted segment, use filesys compact.",
		Example: "  fct sorted compact words",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			progress := cli.NewProgress(cmd, "compact")
			options.Progress = progress.Set
			report, err := sorted.Compact(cmd.Context(), args[0], options)
			if progress.Close(); err != nil {
				return err
			}
			return cli.PrintReport(cmd, report, cli.Job{DryRun: options.DryRun})
		},
	}
	cli.DryRunFlag(cmd, &options.DryRun)
	cli.JSONFlag(cmd)
	return cmd
}
