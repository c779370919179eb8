package main

import (
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/cli/remoteflags"
	"github.com/seqfs/seqfs/internal/daemon"
)

func mountCommand() *cobra.Command {
	var (
		config                   daemon.Config
		options                  []string
		foreground, sloppy, fake bool
	)
	settings := settingFlags(&config)
	cmd := &cobra.Command{
		Use:   "mount [flags] STORE DIR",
		Short: "Mount a store on an empty directory",
		Long: `Mounts any kind of store, and returns once the mount answers. STORE may also be
s3://bucket/prefix or a directory that was pushed to; those are read-only.

-o takes the long flags below without their dashes, as in -o ro,allow_other,uid=1000,
and the usual words of an fstab line. "mount -t fuse.seqfs STORE DIR" works too.`,
		Example: `  seqfs mount --create store mnt
  seqfs mount --create=append log mnt
  seqfs mount --at 2h store past
  seqfs mount -o ro,allow_other,index_in_ram store mnt`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 3 && config.Create && config.Type == "" {
				if i := slices.IndexFunc(args, func(arg string) bool { return slices.Contains(createTypes, arg) }); i >= 0 {
					return cli.Usagef("too many arguments; a type needs an equals sign: --create=%s", args[i])
				}
			}
			return cli.Args(2, 2)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := applyOptions(settings, options, sloppy); err != nil || fake {
				return err
			}
			config.Store, config.Dir = args[0], args[1]
			cli.WarnIfAhead(cmd, "at", config.Open.At)
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
			defer stop()
			// A second signal must not cut the last sync short.
			signal.Notify(make(chan os.Signal, 1), os.Interrupt, syscall.SIGTERM)
			if foreground {
				return daemon.Run(ctx, config, nil)
			}
			return daemon.Background(ctx, config, func(warning string) { cli.Warnf(cmd, "%s", warning) })
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.BoolVarP(&foreground, "foreground", "f", false, "serve from this process until unmounted, and log to standard error")
	flags.StringArrayVarP(&options, "options", "o", nil, "mount `options`, separated by commas")
	flags.AddFlagSet(settings)

	// What mount(8) may pass to a helper.
	helper := pflag.NewFlagSet("helper", pflag.ContinueOnError)
	helper.BoolVarP(&sloppy, "sloppy", "s", false, "pass over unknown options")
	helper.BoolVar(&fake, "fake", false, "check the options, and do not mount")
	helper.BoolP("no-mtab", "n", false, "ignored")
	helper.BoolP("verbose", "v", false, "ignored")
	helper.StringP("types", "t", "", "ignored")
	helper.VisitAll(func(flag *pflag.Flag) { flag.Hidden = true })
	flags.AddFlagSet(helper)
	return cmd
}

// settingFlags are the flags that are also mount options.
func settingFlags(config *daemon.Config) *pflag.FlagSet {
	flags := pflag.NewFlagSet("settings", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.VarPF(createValue{config}, "create", "", "make STORE and DIR if missing; TYPE is hashed, append or sorted").NoOptDefVal = anyType
	flags.BoolVar(&config.Mount.ReadOnly, "ro", false, "mount read-only, which also works beside a writer and follows it")
	flags.Var(cli.Time(&config.Open.At), "at", "show the store as it was at this `time`, read-only")
	flags.BoolVar(&config.Mount.AllowOther, "allow-other", false, "let other users in, as far as file modes allow")
	flags.Var(idValue{&config.Mount.UID, userID}, "uid", "show every file as owned by this `user`")
	flags.Var(idValue{&config.Mount.GID, groupID}, "gid", "show every file as belonging to this `group`")
	flags.BoolVar(&config.Mount.NoExec, "noexec", false, "keep programs on the mount from running")
	flags.BoolVar(&config.Open.IndexInRAM, "index-in-ram", false, "hold the store's whole index in memory")
	flags.BoolVar(&config.Open.NoDataCache, "no-data-cache", false, "keep the store's data file out of the page cache")
	flags.Var(cli.Size(&config.Open.ReadAhead), "read-ahead", "read this `size` ahead of a sequential reader")
	flags.Var(remoteflags.Period(&config.Open.SyncInterval), "sync-interval", "make each write durable within this `period` (default 5s)")
	flags.StringVar(&config.Open.IndexName, "index-name", "", "of a folder of bundles, show only those with this index `name`")
	flags.StringVar(&config.Log, "log", "", "log to this `file` (\"seqfs status\" names the default)")
	flags.StringVar(&config.Metrics, "metrics", "", "serve Prometheus metrics at this `address`: PORT on loopback, or HOST:PORT")
	remoteflags.Add(flags, &config.Remote)
	return flags
}
