package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/hindex"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/kvseq"
)

// editing opens a kvseq for changes that leave its checkpoint where it is.
var editing = kvseq.Options{Write: true, ManualCheckpoint: true}

type deletion struct {
	keyed
	cmd    *cobra.Command
	dryRun bool
}

func deleteCommand() *cobra.Command {
	d := &deletion{}
	d.cmd = &cobra.Command{
		Use:   "delete FILE KEY...",
		Short: "Mark entries as deleted, or remove keys from a hindex",
		Long: `Mark every entry of each key as deleted, in a kvseq made with --delete-flag. The
space is not reused. If a key is missing, nothing is deleted.`,
		Example: `  fct delete states.kv job-0007
  fct delete --pointer states.kv 4096`,
		Aliases: []string{"rm"},
		Args:    cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return d.use(cmd, args[0], editing,
				func(file entries) error { return d.fromKvseq(file, args[1:]) },
				func(table *hindex.Table) error { return d.fromTable(table, args[0], args[1:]) })
		},
	}
	d.addFlags(d.cmd, "mark only each key's last entry, found in this `INDEX`, and free its cell")
	d.addPointerFlag(d.cmd)
	d.cmd.MarkFlagsMutuallyExclusive("index", "pointer")
	cli.DryRunFlag(d.cmd, &d.dryRun)
	return d.cmd
}

func (d *deletion) fromKvseq(file entries, args []string) error {
	if !file.Layout().DeleteFlag {
		return fmt.Errorf("%s was made without --delete-flag; give it one with: fct superblock %s --set KVDELFL=1",
			file.Path(), cli.Quote(file.Path()))
	}
	doomed, err := d.choose(file, args)
	if err != nil {
		return err
	}
	if file.index != nil && !d.dryRun {
		var keys [][]byte
		for _, entry := range doomed {
			keys = append(keys, entry.Key)
		}
		return file.index.Delete(keys...)
	}
	for _, entry := range doomed {
		if d.dryRun {
			err = cli.Out(d.cmd).Name(fmt.Sprintf("would delete the entry at %d: %s", entry.Pointer, d.text(entry.Key)))
		} else {
			err = file.Delete(entry.Pointer)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// choose finds the entries to delete, reading the file at most once.
func (d *deletion) choose(file entries, args []string) (doomed []kvseq.Entry, err error) {
	keep := func(entry kvseq.Entry) {
		doomed = append(doomed, kvseq.Entry{Pointer: entry.Pointer, Key: []byte(string(entry.Key))})
	}
	seen := map[string]bool{}
	for _, arg := range args {
		if d.pointers || file.index != nil {
			entry, err := file.find(arg)
			if err != nil {
				return nil, err
			}
			keep(entry)
		} else if key, err := d.key(arg); err != nil {
			return nil, err
		} else {
			seen[string(key)] = false
		}
	}
	if len(seen) == 0 {
		return doomed, nil
	}
	for entry, err := range file.Entries(kvseq.First) {
		if err = errors.Join(err, d.cmd.Context().Err()); err != nil {
			return nil, err
		} else if _, wanted := seen[string(entry.Key)]; wanted && !entry.Deleted {
			seen[string(entry.Key)] = true
			keep(entry)
		}
	}
	for key, found := range seen {
		if !found {
			err = errors.Join(err, fmt.Errorf("%s: key %q: %w", file.Path(), key, kvseq.ErrNotFound))
		}
	}
	return doomed, err
}

func (d *deletion) fromTable(table *hindex.Table, path string, args []string) (err error) {
	keys := make([][]byte, len(args))
	for i, arg := range args {
		if keys[i], _, err = d.findNumber(table, path, arg); err != nil {
			return err
		}
	}
	for _, key := range keys {
		if d.dryRun {
			err = cli.Out(d.cmd).Name("would delete " + d.text(key))
		} else {
			_, err = table.Delete(key)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func setCommand() *cobra.Command {
	var k keyed
	var newKey, dryRun bool
	cmd := &cobra.Command{
		Use:   "set FILE KEY NEW",
		Short: "Change a preallocated value or key in place",
		Long: `Replace the value of a key's last entry, in a kvseq made with --values
preallocated:N. With --key, replace a preallocated key. A crash leaves the old
string or the new one, and a rollback does not undo the change.`,
		Example: `  fct set states.kv job-0007 done
  fct set --key --pointer names.kv 4096 renamed`,
		Args: cli.Args(3, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			return k.use(cmd, args[0], editing, func(file entries) error {
				entry, err := file.find(args[1])
				if err != nil {
					return err
				}
				set, check, text := file.SetValue, file.Layout().CanSetValue, []byte(args[2])
				if newKey {
					set, check = file.SetKey, file.Layout().CanSetKey
					if text, err = k.key(args[2]); err != nil {
						return err
					}
				}
				if err := check(text); err != nil {
					return fmt.Errorf("%s: %w", args[0], err)
				} else if dryRun {
					return cli.Out(cmd).Name(fmt.Sprintf("would change the entry at %d", entry.Pointer))
				}
				return set(entry.Pointer, text)
			}, nil)
		},
	}
	k.addFlags(cmd, "look the key up in this `INDEX`")
	k.addPointerFlag(cmd)
	cmd.Flags().BoolVar(&newKey, "key", false, "replace the key; indexes must then be built again")
	cli.DryRunFlag(cmd, &dryRun)
	return cmd
}

// checkpointReport is what "fct checkpoint" and "fct rollback" print.
type checkpointReport struct {
	Size           kvseq.Pointer `json:"size"`
	Time           time.Time     `json:"time,omitzero"`
	Entries        int64         `json:"entries"`
	DroppedEntries int64         `json:"dropped_entries"`
	DroppedBytes   int64         `json:"dropped_bytes"`
	DryRun         bool          `json:"dry_run"`
}

func checkpointCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "checkpoint FILE",
		Short: "Declare a kvseq's present length the one to roll back to",
		Example: `  fct add --no-checkpoint words.kv three trois
  fct checkpoint words.kv`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return new(keyed).use(cmd, args[0], editing, func(file entries) error {
				if err := file.Checkpoint(); err != nil {
					return err
				}
				out, stats := cli.Out(cmd), file.Stats()
				if out.JSON {
					return out.Encode(checkpointReport{Size: stats.End, Time: stats.CheckpointTime.UTC(), Entries: stats.Entries})
				}
				out.Printf("checkpoint at byte %d, with %s\n", stats.End, cli.Count(stats.Entries, "entry", "entries"))
				return nil
			}, nil)
		},
	}
	cli.JSONFlag(cmd)
	return cmd
}

func rollbackCommand() *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "rollback FILE",
		Short: "Drop the entries after a kvseq's last checkpoint",
		Long: `Cut a kvseq back to its last checkpoint: after a batch that died halfway, or after
"fct add --no-checkpoint". Changes in place to earlier entries stay.`,
		Example: `  fct rollback --dry-run words.kv
  fct rollback words.kv`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return new(keyed).use(cmd, args[0], editing, func(file entries) error {
				stats, verb, err := file.Stats(), "would drop", file.CanRollback()
				if !dryRun {
					verb, err = "dropped", file.Rollback()
				}
				if err != nil {
					return err
				}
				report := checkpointReport{
					Size: stats.Checkpoint, Time: stats.CheckpointTime.UTC(), Entries: stats.CheckpointEntries,
					DroppedEntries: stats.Entries - stats.CheckpointEntries, DroppedBytes: int64(stats.End - stats.Checkpoint), DryRun: dryRun,
				}
				out := cli.Out(cmd)
				if out.JSON {
					return out.Encode(report)
				}
				out.Printf("%s %s (%s), back to byte %d\n", verb,
					cli.Count(report.DroppedEntries, "entry", "entries"), cli.FormatSize(report.DroppedBytes), report.Size)
				return nil
			}, nil)
		},
	}
	cli.DryRunFlag(cmd, &dryRun)
	cli.JSONFlag(cmd)
	return cmd
}
