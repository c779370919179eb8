package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/cli/remoteflags"
	"github.com/seqfs/seqfs/internal/control"
	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/tree"
)

const timeHelp = `
TIME is RFC 3339 (2026-03-04T15:30:00Z; a space may stand for the T), a date,
@ and Unix seconds, or an age such as 90m or 2d. Without a zone it is UTC.`

// viewFlags adds the flags that say what [reading] shows of a store.
func viewFlags(cmd *cobra.Command, view *store.Options) {
	cmd.Flags().StringVar(&view.IndexName, "index-name", "", "of a folder of bundles, show only those of the index `NAME`")
	cmd.Flags().Var(cli.Time(&view.At), "at", "show the store as it was at this time")
}

type remoteOptionsKey struct{}

// withRemote gives a command that only reads the flags for a store that was pushed.
func withRemote(cmd *cobra.Command) *cobra.Command {
	var options remote.Options
	remoteflags.Add(cmd.Flags(), &options)
	return passRemote(cmd, &options)
}

// withUncachedRemote is for a command that must see what the destination holds now.
func withUncachedRemote(cmd *cobra.Command) *cobra.Command {
	options := remote.Options{CacheSize: -1}
	remoteflags.Connect(cmd.Flags(), &options)
	return passRemote(cmd, &options)
}

func passRemote(cmd *cobra.Command, options *remote.Options) *cobra.Command {
	cmd.PreRun = func(cmd *cobra.Command, _ []string) {
		options.Warn = warner(cmd)
		cmd.SetContext(context.WithValue(cmd.Context(), remoteOptionsKey{}, *options))
	}
	return cmd
}

// locate turns the STORE argument of a command that only reads into a path that
// package store opens, valid until release is called.
func locate(cmd *cobra.Command, name string) (path string, release func(), err error) {
	options, _ := cmd.Context().Value(remoteOptionsKey{}).(remote.Options)
	control.AwaitUnmounted(cmd.Context(), name)
	source, err := store.Resolve(cmd.Context(), name, options)
	return source.Path, source.Release, err
}

// locateLocal readies the STORE argument of a command that changes it.
func locateLocal(cmd *cobra.Command, path string) error {
	if remote.Is(path) {
		return fmt.Errorf("%s is a place to push to, which can only be read; get a store to change with: filesys pull %s STORE", path, cli.Quote(path))
	}
	control.AwaitUnmounted(cmd.Context(), path)
	return nil
}

// refuseURL keeps output that was meant for a bucket from landing in a directory named s3:.
func refuseURL(output string) error {
	if remote.IsURL(output) {
		return fmt.Errorf("%s: this command writes only local files; send a store there with: filesys push STORE %s", output, cli.Quote(output))
	}
	return nil
}

// reading opens a store for the length of use.
func reading(cmd *cobra.Command, name string, view store.Options, use func(path string, opened store.Store) error) error {
	path, release, err := locate(cmd, name)
	if err != nil {
		return err
	}
	defer release()
	return readingAt(cmd, path, view, func(opened store.Store) error { return use(path, opened) })
}

// readingAt ends with exit code 3 if part of the store had to be passed over.
func readingAt(cmd *cobra.Command, path string, view store.Options, use func(store.Store) error) error {
	kind, name, err := store.Detect(path)
	if err != nil {
		return err
	} else if view.IndexName != "" && name != store.BundleType {
		return cli.Usagef("--index-name is for bundles, and this store is of type %s", name)
	}
	var warned atomic.Bool
	view.Warn = func(err error) {
		warned.Store(true)
		cli.Warnf(cmd, "%v", err)
	}
	opened, err := store.Open(path, view)
	if err != nil {
		return err
	}
	cli.WarnIfAhead(cmd, "at", view.At)
	if err = closeAfter(use(opened), opened); err == nil && kind.WarnsOfLoss && warned.Load() {
		return cli.Flawedf("part of the store was passed over, so files may be missing or out of date; see above")
	}
	return err
}

// otherStore returns the type of the store in the directory dir, or "" if there is none or it is own.
func otherStore(dir, own string) string {
	info, err := os.Stat(dir)
	if err != nil || !info.IsDir() {
		return ""
	}
	if ownInfo, err := os.Stat(own); err == nil && os.SameFile(info, ownInfo) {
		return ""
	}
	_, name, _ := store.Detect(dir)
	return name
}

// writing opens a store to be changed, and makes the changes durable after use,
// even if that fails.
func writing(cmd *cobra.Command, path string, use func(tree.Writer) error) error {
	if err := locateLocal(cmd, path); err != nil {
		return err
	}
	dryRun, _ := cmd.Flags().GetBool("dry-run") // false for a command without the flag
	opened, err := store.Open(path, store.Options{Write: true, DryRun: dryRun, Warn: warner(cmd)})
	if err != nil {
		return err
	}
	writer, ok := opened.Tree.(tree.Writer)
	if !ok {
		return closeAfter(fmt.Errorf("%s: this %s store cannot be changed by %s; copy it into one that can: "+
			"filesys create NEW && filesys export %s - | filesys import NEW -", path, opened.Type, cmd.Name(), cli.Quote(path)), opened)
	}
	return closeAfter(use(writer), opened)
}

// closeAfter lets a failure to close decide the exit code, since it means that
// changes may be lost.
func closeAfter(err error, opened store.Store) error {
	closeErr := opened.Tree.Close()
	if closeErr == nil || errors.Is(err, closeErr) {
		return err
	}
	if err != nil {
		return errors.Join(errors.New(err.Error()), closeErr)
	}
	return closeErr
}

func warner(cmd *cobra.Command) func(error) {
	return func(err error) { cli.Warnf(cmd, "%v", err) }
}

func stamperOf(name string, opened store.Store) (store.Stamper, error) {
	stamper, ok := opened.Tree.(store.Stamper)
	if !ok || opened.Type != "append" {
		return nil, fmt.Errorf("%s is a store of type %s, whose files have no stamps; --since and --follow need type append: "+
			"filesys create --type append STORE", name, opened.Type)
	}
	return stamper, nil
}
