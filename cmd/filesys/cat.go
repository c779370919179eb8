package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/tree"
)

func catCommand() *cobra.Command {
	var view store.Options
	cmd := &cobra.Command{
		Use:   "cat STORE PATH...",
		Short: "Print files",
		Long:  "Print files one after another. Symbolic links are followed within the store.\n" + timeHelp,
		Example: `  filesys cat store notes/todo.txt
  filesys cat --at 2h store notes/todo.txt > todo.txt`,
		SuggestFor: []string{"get", "read", "show"},
		Args:       cli.Args(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return reading(cmd, args[0], view, func(_ string, opened store.Store) error {
				return cat(cmd, opened.Tree, args[1:])
			})
		},
	}
	viewFlags(cmd, &view)
	return cmd
}

func cat(cmd *cobra.Command, from tree.Tree, paths []string) (failures error) {
	progress := cli.NewOutputProgress(cmd, "cat")
	defer progress.Close()
	if progress.Shown() {
		for _, path := range paths {
			file, _ := regularFile(from, path) // reported below
			progress.AddTotal(file.Size)
		}
	}
	out, buffer := progress.Writer(cli.Out(cmd)), make([]byte, 1<<20)
	for _, path := range paths {
		file, err := regularFile(from, path)
		if err != nil {
			failures = errors.Join(failures, err)
		} else if err := copyFile(cmd.Context(), out, from, file, buffer); err != nil {
			return errors.Join(failures, fmt.Errorf("%s: %w", path, err))
		}
	}
	return failures
}

func regularFile(t tree.Tree, path string) (tree.Attr, error) {
	file, err := tree.Resolve(t, path)
	switch {
	case err != nil:
		return file, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	case file.Mode.IsDir():
		return file, fmt.Errorf("%s: %w; list it with filesys ls", path, syscall.EISDIR)
	case !file.Mode.IsRegular():
		return file, fmt.Errorf("%s is a %s, which has no contents", path, typeName(file.Mode))
	}
	return file, nil
}

func copyFile(ctx context.Context, to io.Writer, t tree.Tree, file tree.Attr, buffer []byte) error {
	for offset := int64(0); offset < file.Size; {
		if err := ctx.Err(); err != nil {
			return err
		}
		n, err := t.ReadAt(file.ID, buffer[:min(int64(len(buffer)), file.Size-offset)], offset)
		if err != nil || n == 0 {
			return err
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return err
		}
		offset += int64(n)
	}
	return nil
}
