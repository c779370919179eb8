package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

type lsOptions struct {
	long, human, recursive, unsorted, follow bool
	since                                    time.Time
	view                                     store.Options
}

func lsCommand() *cobra.Command {
	var options lsOptions
	cmd := &cobra.Command{
		Use:   "ls STORE [PATH]",
		Short: "List files",
		Long: `List a directory or one file. -R and --since print paths from the root.

Names are sorted, except in a directory of more than 100,000 entries, which is
listed in stored order. -l prints mode, links, owner, group, size, modification
time, on an append store the stamp, and the name. --json prints one object a line.

--since lists an append store's files in the order of their stamps. Pass it the
last stamp that it printed to get each later file once.
` + timeHelp,
		Example: `  filesys ls -l store photos
  filesys ls -R -0 store | xargs -0 -n 1 echo
  filesys ls --since 10m --follow --json logs
  filesys ls -R --at "2026-03-04 15:30" store`,
		Aliases: []string{"list"},
		Args:    cli.Args(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if options.follow && options.since.IsZero() {
				options.since = time.Now()
			}
			cli.WarnIfAhead(cmd, "since", options.since)
			return reading(cmd, args[0], options.view, func(_ string, opened store.Store) error {
				l := lister{lsOptions: options, cmd: cmd, out: cli.Out(cmd), tree: opened.Tree, stamps: opened.Type == "append"}
				return l.run(args[0], opened, strings.Join(args[1:], ""))
			})
		},
	}
	flags := cmd.Flags()
	flags.BoolVarP(&options.long, "long", "l", false, "print attributes too")
	flags.BoolVarP(&options.human, "human", "H", false, "with -l, print sizes like 1.5 MiB")
	flags.BoolVarP(&options.recursive, "recursive", "R", false, "list everything below")
	flags.BoolVarP(&options.unsorted, "unsorted", "U", false, "list in stored order")
	flags.Var(cli.Time(&options.since), "since", "list the files stamped after this time")
	flags.BoolVarP(&options.follow, "follow", "f", false, "go on listing files as they arrive, until interrupted")
	viewFlags(cmd, &options.view)
	cli.JSONFlag(cmd)
	cli.NullFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("json", "null")
	cmd.MarkFlagsMutuallyExclusive("follow", "at")
	return cmd
}

type lister struct {
	lsOptions
	cmd        *cobra.Command
	out        *cli.Output
	tree       tree.Tree
	stamps     bool
	unreadable int64
}

func (l *lister) run(name string, opened store.Store, target string) error {
	if l.since.IsZero() {
		return l.listTree(target)
	}
	stamper, err := stamperOf(name, opened)
	if err != nil {
		return err
	}
	return l.listSince(stamper, target)
}

func fromRoot(target string) string { return path.Clean("/" + target)[1:] }

func (l *lister) listTree(target string) error {
	top, err := tree.ResolveLink(l.tree, target)
	if err != nil {
		return fmt.Errorf("%s: %w", cmp.Or(target, "/"), errors.Unwrap(err))
	}
	base := fromRoot(target)
	if !top.Mode.IsDir() {
		return l.print(base, base, top)
	}
	if base != "" {
		base += "/"
	}
	listed := l.tree
	if !l.unsorted {
		listed = treeops.Sorted(listed)
	}
	err = tree.Walk(listed, top.ID, func(below string, entry tree.Entry) error {
		if err := l.cmd.Context().Err(); err != nil {
			return err
		}
		if entry.Err != nil {
			if !errors.Is(entry.Err, fs.ErrNotExist) {
				l.unreadable++
				cli.Warnf(l.cmd, "%s: %v", base+below, entry.Err)
			}
			return fs.SkipDir
		}
		if l.recursive {
			return l.print(base+below, base+below, entry.Attr)
		}
		if err := l.print(entry.Name, base+below, entry.Attr); err != nil {
			return err
		}
		return fs.SkipDir
	})
	if err == nil && l.unreadable > 0 {
		return cli.Flawedf("%s could not be read", cli.Count(l.unreadable, "entry", "entries"))
	}
	return err
}

func (l *lister) listSince(stamper store.Stamper, target string) error {
	ctx, base := l.cmd.Context(), fromRoot(target)
	if l.follow {
		var stop context.CancelFunc
		ctx, stop = cli.WhileRead(l.cmd)
		defer stop()
	}
	err := stamper.Since(ctx, l.since, l.follow, func(file string, attr tree.Attr) error {
		if base != "" && file != base && !strings.HasPrefix(file, base+"/") {
			return nil
		}
		if err := l.print(file, file, attr); err != nil || !l.follow {
			return err
		}
		return l.out.Flush()
	})
	if l.follow && errors.Is(err, context.Canceled) {
		return nil // the only way that following ends
	}
	return err
}
