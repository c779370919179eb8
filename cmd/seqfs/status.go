package main

import (
	"cmp"
	"fmt"
	"strconv"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/control"
	"github.com/seqfs/seqfs/internal/daemon"
	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/internal/timespec"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [flags] [DIR]",
		Short: "List the mounts, or show one in full",
		Long: `Lists the seqfs mounts with their stored, dead and unsynced bytes, errors and log.
With --json it prints an array, or with DIR one object.`,
		Example: `  seqfs status
  seqfs status --json mnt`,
		Args: cli.Args(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return listMounts(cmd)
			}
			return showMount(cmd, args[0])
		},
	}
	cli.JSONFlag(cmd)
	return cmd
}

func listMounts(cmd *cobra.Command) error {
	mounts, err := mountpoint.List()
	if err != nil {
		return err
	}
	statuses := make([]control.Status, len(mounts))
	for i, mount := range mounts {
		statuses[i] = daemon.Status(cmd.Context(), mount)
	}
	out := cli.Out(cmd)
	if out.JSON {
		return out.Encode(statuses)
	}
	if len(statuses) == 0 {
		cli.Warnf(cmd, "nothing is mounted")
		return nil
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MOUNT\tSTORE\tTYPE\tSTATE\tFILES\tSTORED\tDEAD\tUNSYNCED\tERRORS\tLOG")
	for _, s := range statuses {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t", cli.Escape(s.MountPoint), cli.Escape(s.Store), cmp.Or(s.Type, "-"), state(s))
		if s.State != control.StateServing {
			fmt.Fprintln(table, "-\t-\t-\t-\t-\t-")
			continue
		}
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%d\t%s\n", s.Files, storedSize(s), cli.FormatSize(s.DeadBytes),
			cli.FormatSize(s.UnsyncedBytes), s.Errors, cli.Escape(logPlace(s)))
	}
	return table.Flush()
}

func state(s control.Status) string {
	switch {
	case s.State != control.StateServing:
		return s.State
	case s.Failure != "":
		return "failed"
	case s.Compacting:
		return "compacting"
	case s.ReadOnly:
		return "read-only"
	}
	return "read-write"
}

func storedSize(s control.Status) string {
	return cli.FormatSize(s.LiveBytes + s.DeadBytes + s.IndexBytes)
}

func logPlace(s control.Status) string { return cmp.Or(s.Log, "standard error") }

func showMount(cmd *cobra.Command, dir string) error {
	mount, err := daemon.Find(dir)
	if err != nil {
		return err
	}
	s, out := daemon.Status(cmd.Context(), mount), cli.Out(cmd)
	if out.JSON {
		err = out.Encode(s)
	} else {
		describe(out, s)
	}
	switch s.State {
	case control.StateDead:
		return cli.Flawedf("%s: %s", dir, s.LastError)
	case control.StateUnknown:
		return fmt.Errorf("%s: %s", dir, s.LastError)
	}
	return err
}

func describe(out *cli.Output, s control.Status) {
	line := func(label, value string) {
		if value != "" {
			out.Printf("%-12s%s\n", label+":", out.Safe(value))
		}
	}
	line("mount", s.MountPoint)
	line("store", s.Store)
	line("type", s.Type)
	line("state", state(s))
	if s.State != control.StateServing {
		return
	}
	line("failure", s.Failure)
	if !s.At.IsZero() {
		line("as at", timespec.Format(s.At))
	}
	line("pid", strconv.Itoa(s.PID))
	line("holds", fmt.Sprintf("%s and %s, %s", cli.Count(s.Files, "file", "files"),
		cli.Count(s.Directories, "directory", "directories"), cli.FormatSize(s.ContentBytes)))
	line("stored", storedSize(s))
	line("dead", cli.FormatSize(s.DeadBytes))
	line("unsynced", cli.FormatSize(s.UnsyncedBytes))
	line("errors", strconv.FormatInt(s.Errors, 10))
	line("last error", s.LastError)
	line("log", logPlace(s))
	if s.Metrics != "" {
		line("metrics", "http://"+s.Metrics+"/metrics")
	}
}
