package main

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/hindex"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/kvseq"
)

func getCommand() *cobra.Command {
	var k keyed
	cmd := &cobra.Command{
		Use:   "get FILE KEY...",
		Short: "Print the value of a key",
		Long: `Print the value of each key's last entry, exactly as it is stored. Without --index
this reads all keys. From a hindex, print each key's number on a line.`,
		Example: `  fct get words.kv hello
  fct get --pointer words.kv 4096`,
		SuggestFor: []string{"cat"},
		Args:       cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return k.use(cmd, args[0], kvseq.Options{}, func(file entries) error {
				for _, arg := range args[1:] {
					entry, err := file.find(arg)
					if err == nil {
						_, err = entry.WriteTo(interruptibleOutput{cmd})
					}
					if err != nil {
						return err
					}
				}
				return nil
			}, func(table *hindex.Table) error {
				for _, arg := range args[1:] {
					_, value, err := k.findNumber(table, args[0], arg)
					if err != nil {
						return err
					}
					cli.Out(cmd).Printf("%d\n", value)
				}
				return nil
			})
		},
	}
	k.addFlags(cmd, "look keys up in this `INDEX`")
	k.addPointerFlag(cmd)
	return cmd
}

func (k *keyed) findNumber(table *hindex.Table, path, arg string) (key []byte, value int64, err error) {
	if key, err = k.key(arg); err != nil {
		return nil, 0, err
	}
	value, found, err := table.Get(key)
	if err == nil && !found {
		err = fmt.Errorf("%s: key %q: %w", path, key, hindex.ErrNotFound)
	}
	return key, value, err
}

// listedEntry is a line of "fct list --json".
type listedEntry struct {
	Key string `json:"key"`
	// KeyHex is there for a key that is not UTF-8, which JSON cannot hold.
	KeyHex  string        `json:"key_hex,omitempty"`
	Pointer kvseq.Pointer `json:"pointer"`
	Size    int64         `json:"size"`
	Deleted bool          `json:"deleted"`
}

func listCommand() *cobra.Command {
	var k keyed
	var long, deleted bool
	cmd := &cobra.Command{
		Use:   "list FILE",
		Short: "List the keys of a kvseq, or the numbers in a hindex",
		Long: `Print the key of every entry that is not deleted, in the order of the file. A key
that was added twice is there twice. It goes on past damage, and then exits 3.`,
		Example: `  fct list words.kv
  fct list -l --hex store/fs.data`,
		Aliases: []string{"ls"},
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			out, damage := cli.Out(cmd), damageTally{cmd: cmd}
			return k.use(cmd, args[0], kvseq.Options{}, func(file entries) error {
				all := file.Entries(kvseq.First)
				if file.index != nil {
					all = file.index.Entries()
				}
				for entry, err := range all {
					if err == nil && (deleted || !entry.Deleted) {
						err = k.printEntry(out, entry, long)
					}
					if err = cmp.Or(damage.skip(err), cmd.Context().Err()); err != nil {
						return err
					}
				}
				return damage.outcome()
			}, func(table *hindex.Table) error {
				for value, err := range table.Values() {
					if err == nil {
						err = out.Name(strconv.FormatInt(value, 10)) // a number is JSON too
					}
					if err = cmp.Or(err, cmd.Context().Err()); err != nil {
						return err
					}
				}
				return nil
			})
		},
	}
	k.addFlags(cmd, "list the entries that this `INDEX` covers, each key once, in its order")
	cmd.Flags().BoolVarP(&long, "long", "l", false, "print each entry's pointer, state and size of value too")
	cmd.Flags().BoolVar(&deleted, "deleted", false, "list deleted entries too")
	cli.JSONFlag(cmd)
	cli.NullFlag(cmd)
	return cmd
}

func (k *keyed) printEntry(out *cli.Output, entry kvseq.Entry, long bool) error {
	key := k.text(entry.Key)
	if out.JSON {
		return out.Encode(listedEntry{key, cli.HexUnlessText(key), entry.Pointer, entry.Size, entry.Deleted})
	} else if long {
		state := "live"
		if entry.Deleted {
			state = "deleted"
		}
		out.Printf("%12d %-7s %10d ", entry.Pointer, state, entry.Size)
	}
	return out.Name(key)
}
