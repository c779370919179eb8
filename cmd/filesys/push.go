package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/cli/remoteflags"
	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/store"
)

const credentialsHelp = `
Credentials, region and endpoint come from AWS_ACCESS_KEY_ID,
AWS_SECRET_ACCESS_KEY, AWS_SESSION_TOKEN, AWS_REGION and AWS_ENDPOINT_URL, or
from the AWS_PROFILE in ~/.aws/credentials and ~/.aws/config.`

func pushCommand() *cobra.Command {
	options := remote.PushOptions{Grace: remote.DefaultGrace}
	follow, interval := false, time.Second
	cmd := &cobra.Command{
		Use:   "push STORE DEST",
		Short: "Send what has changed in a store to object storage or a directory",
		Long: `Push sends what DEST lacks of STORE, and then publishes it in one step. DEST is
s3://bucket/prefix or a directory. It can be mounted, read with the other
commands, and restored with pull.

A push works beside a writer, and takes up where an interrupted one stopped. It
never overwrites a different store, and after a repair it keeps what was pushed
until you remove the damaged original.

It copies bytes without checking the records in them, so damage in STORE can
reach DEST. "filesys check --accurate DEST" shows whether a backup is sound.
` + credentialsHelp,
		Example: `  filesys push store s3://backups/store
  filesys push --follow store s3://backups/store
  filesys push --grace 7d store /mnt/usb/store`,
		Args: cli.Args(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if follow && options.DryRun {
				return cli.Usagef("--follow and --dry-run do not go together")
			} else if !follow && cmd.Flags().Changed("interval") {
				return cli.Usagef("--interval needs --follow")
			}
			if err := locateLocal(cmd, args[0]); err != nil {
				return err
			}
			progress := cli.NewProgress(cmd, "push")
			defer progress.Close()
			options.Warn, options.Progress = warner(cmd), progress.Set
			pusher, err := store.NewPusher(args[0], args[1], options)
			if err != nil {
				return err
			}
			defer pusher.Close()
			show := func(report remote.PushReport) error {
				progress.Close()
				return printPush(cli.Out(cmd), report)
			}
			if follow {
				if err := pusher.Follow(cmd.Context(), interval, show); !errors.Is(err, context.Canceled) {
					return err
				}
				return nil
			}
			report, err := pusher.Push(cmd.Context())
			if err != nil {
				return err
			}
			return show(report)
		},
	}
	flags := cmd.Flags()
	flags.BoolVarP(&follow, "follow", "f", false, "keep pushing as the store changes, until interrupted")
	flags.Var(remoteflags.Period(&interval), "interval", "with --follow, wait this `period` between pushes")
	flags.Var(cli.Age(&options.Grace), "grace", "keep obsolete objects for this `period`, for readers that still use them")
	flags.BoolVar(&options.Verify, "verify", false, "read back all that was pushed, and send again what is damaged or missing")
	flags.BoolVar(&options.Force, "force", false, "let an older, diverged or repaired copy of the same store replace what was pushed")
	remoteflags.Connect(flags, &options.Options)
	cli.DryRunFlag(cmd, &options.DryRun)
	cli.JSONFlag(cmd)
	return cmd
}

func printPush(out *cli.Output, report remote.PushReport) error {
	if out.JSON {
		return errors.Join(out.Encode(report), out.Flush())
	}
	sent, removed := "sent", "removed"
	if report.DryRun {
		sent, removed = "would send", "would remove"
	}
	out.Printf("%s: ", out.Safe(report.Destination))
	if report.Changed {
		out.Printf("push %d %s %s for a store of %s", report.Generation, sent, cli.FormatSize(report.SentBytes), cli.FormatSize(report.StoreBytes))
	} else {
		out.Printf("up to date at push %d", report.Generation)
	}
	if report.ResumedBytes > 0 {
		out.Printf("; an interrupted push had sent %s", cli.FormatSize(report.ResumedBytes))
	}
	if report.DamagedObjects > 0 {
		out.Printf("; found %s", cli.Count(report.DamagedObjects, "damaged or missing object", "damaged or missing objects"))
	}
	if report.RemovedObjects > 0 {
		out.Printf("; %s %s (%s)", removed, cli.Count(report.RemovedObjects, "obsolete object", "obsolete objects"), cli.FormatSize(report.RemovedBytes))
	}
	out.Printf("\n")
	return out.Flush()
}
