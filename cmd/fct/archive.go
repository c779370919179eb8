package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/archive"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/timespec"
	"github.com/seqfs/seqfs/internal/treeops"
	"github.com/seqfs/seqfs/tree"
)

// archivePlace is where an ARCHIVE argument leads: into a store, if one is named.
type archivePlace struct{ store string }

func archiveCommand() *cobra.Command {
	var place archivePlace
	cmd := &cobra.Command{
		Use:   "archive",
		Short: "Add to, list and read archives",
		Long: `An archive holds named elements, and only grows at its end. The last element of a
name counts. ARCHIVE is a file, or with --store a path inside a store.`,
		Example: `  fct archive add --gzip logs.ar monday.log
  fct archive list -l logs.ar
  fct archive get logs.ar monday.log`,
	}
	cmd.PersistentFlags().StringVar(&place.store, "store", "", "ARCHIVE is a file inside this `STORE`")
	cmd.AddCommand(archiveAddCommand(&place), archiveListCommand(&place), archiveGetCommand(&place))
	return cmd
}

func (p *archivePlace) use(cmd *cobra.Command, name string, options archive.Options, use func(*archive.Archive) error) (err error) {
	open := func() (*archive.Archive, error) { return archive.Open(name, options) }
	if p.store != "" {
		if options.Write {
			var turn io.Closer
			if turn, err = inTurn(cmd, p.takeTurn); err != nil {
				return err
			}
			defer turn.Close()
		}
		var opened store.Store
		opened, err = store.Open(p.store, store.Options{Write: options.Write, Warn: func(err error) { cli.Warnf(cmd, "%v", err) }})
		if err != nil {
			return err
		}
		defer closing(opened.Tree, &err)
		if writer, ok := opened.Tree.(tree.Writer); ok && options.Write {
			if _, err := (treeops.Editor{Tree: writer}).MkdirAll(path.Dir(name)); err != nil {
				return err
			}
		}
		open = func() (*archive.Archive, error) { return archive.OpenIn(opened.Tree, name, options) }
	}
	opened, err := inTurn(cmd, open)
	if err != nil {
		return err
	}
	defer closing(opened, &err)
	return use(opened)
}

// takeTurn keeps two of these commands apart. A store lets its writers alternate
// call by call, and an element takes several.
func (p *archivePlace) takeTurn() (io.Closer, error) {
	if _, _, err := store.Detect(p.store); err != nil {
		return nil, err
	}
	top, err := os.Open(p.store)
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(top.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.Join(fmt.Errorf("%s is %w: another process is adding to an archive in it; try again once that has finished",
			p.store, tree.ErrInUse), top.Close())
	}
	return top, nil
}

func archiveAddCommand(place *archivePlace) *cobra.Command {
	var header archive.Header
	cmd := &cobra.Command{
		Use:   "add ARCHIVE [FILE...]",
		Short: "Add elements, and make the archive if it is missing",
		Long: `Add each FILE as an element, under its path and with its modification time.
Without FILE, or for -, add standard input under --name.`,
		Example: `  fct archive add logs.ar monday.log tuesday.log
  date | fct archive add --name today --comment "from cron" logs.ar
  fct archive add --store store 2026/logs.ar monday.log`,
		Args: cli.Args(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			files := args[1:]
			if len(files) == 0 {
				files = []string{"-"}
			}
			if header.Name != "" && len(files) > 1 {
				return cli.Usagef("--name is for one FILE")
			}
			for _, file := range files {
				if file == "-" && header.Name == "" {
					return cli.Usagef("standard input needs a --name")
				} else if info, err := os.Stat(file); err != nil && file != "-" {
					return err
				} else if file != "-" && info.IsDir() {
					return fmt.Errorf("%s is a directory; name the files in it", file)
				}
			}
			return place.use(cmd, args[0], archive.Options{Write: true}, func(to *archive.Archive) error {
				for _, file := range files {
					if err := addElement(cmd, to, header, file); err != nil {
						return err
					}
				}
				return nil
			})
		},
	}
	cmd.Flags().StringVar(&header.Name, "name", "", "the element's `NAME`")
	cmd.Flags().StringVar(&header.Comment, "comment", "", "the elements' comment, any `TEXT`")
	cmd.Flags().Var(cli.Time(&header.Time), "time", "the elements' time")
	cmd.Flags().BoolVarP(&header.Gzip, "gzip", "z", false, "compress with gzip")
	return cmd
}

func addElement(cmd *cobra.Command, to *archive.Archive, header archive.Header, file string) error {
	return readInput(cmd, file, func(contents io.Reader, info os.FileInfo) error {
		header.Name = cmp.Or(header.Name, filepath.Clean(file))
		if header.Time.IsZero() && file != "-" {
			header.Time = info.ModTime()
		}
		return to.Add(header, contents)
	})
}

// listedElement is a line of "fct archive list --json".
type listedElement struct {
	Name string `json:"name"`
	// NameHex is there for a name that is not UTF-8, which JSON cannot hold.
	NameHex    string `json:"name_hex,omitempty"`
	Time       string `json:"time"`
	Comment    string `json:"comment"`
	Gzip       bool   `json:"gzip"`
	Size       int64  `json:"size"`
	StoredSize int64  `json:"stored_size"`
	Offset     int64  `json:"offset"`
}

func archiveListCommand(place *archivePlace) *cobra.Command {
	var long bool
	cmd := &cobra.Command{
		Use:   "list ARCHIVE",
		Short: "List the elements",
		Long: `Print the name of every element in the order they were added, superseded ones too.
It goes on past damage, and then exits 3.`,
		Example: "  fct archive list -l logs.ar",
		Aliases: []string{"ls"},
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return place.use(cmd, args[0], archive.Options{}, func(from *archive.Archive) error {
				out, damage := cli.Out(cmd), damageTally{cmd: cmd}
				for element, err := range from.Elements(0) {
					if err == nil {
						err = printElement(out, element, long)
					}
					if err = cmp.Or(damage.skip(err), cmd.Context().Err()); err != nil {
						return err
					}
				}
				return damage.outcome()
			})
		},
	}
	cmd.Flags().BoolVarP(&long, "long", "l", false, "print each element's offset, size, compression, time and comment too")
	cli.JSONFlag(cmd)
	cli.NullFlag(cmd)
	return cmd
}

func printElement(out *cli.Output, e archive.Element, long bool) error {
	if out.JSON {
		when := timespec.Format(e.Time)
		return out.Encode(listedElement{e.Name, cli.HexUnlessText(e.Name), when, e.Comment, e.Gzip, e.Size, e.StoredSize, e.Offset})
	} else if !long {
		return out.Name(e.Name)
	}
	codec, line := "none", e.Name
	if e.Gzip {
		codec = "gzip"
	}
	if e.Comment != "" {
		line += "  # " + cli.Escape(e.Comment)
	}
	out.Printf("%12d %10d %s %s ", e.Offset, e.Size, codec, e.Time.UTC().Format(time.RFC3339))
	return out.Name(line)
}

func archiveGetCommand(place *archivePlace) *cobra.Command {
	var offsets []int64
	cmd := &cobra.Command{
		Use:   "get ARCHIVE NAME...",
		Short: "Print the contents of elements",
		Long:  "Print the contents of each name's last element, uncompressed.",
		Example: `  fct archive get logs.ar monday.log
  fct archive get --offset 64 logs.ar`,
		Aliases: []string{"cat"},
		Args:    cli.Args(1, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if (len(args) > 1) == (len(offsets) > 0) {
				return cli.Usagef("give either a NAME or --offset; usage: %s", cmd.UseLine())
			}
			return place.use(cmd, args[0], archive.Options{}, func(from *archive.Archive) error {
				return cmp.Or(printContents(cmd, args[1:], from.Find), printContents(cmd, offsets, from.At))
			})
		},
	}
	cmd.Flags().Int64SliceVar(&offsets, "offset", nil, "print the element at this `OFFSET` of \"list -l\", even a superseded one")
	cmd.Flags().Lookup("offset").DefValue = ""
	return cmd
}

func printContents[T string | int64](cmd *cobra.Command, wanted []T, find func(T) (archive.Element, error)) error {
	for _, which := range wanted {
		element, err := find(which)
		if err == nil {
			_, err = element.WriteTo(interruptibleOutput{cmd})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
