package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/hindex"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/variables"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

// writerPatience is how long a command waits for its turn to write.
const writerPatience = 5 * time.Second

// inTurn tries to open a file until its present writer has finished.
func inTurn[T any](cmd *cobra.Command, open func() (T, error)) (T, error) {
	for deadline := time.Now().Add(writerPatience); ; time.Sleep(5 * time.Millisecond) {
		opened, err := open()
		if !errors.Is(err, tree.ErrInUse) || time.Now().After(deadline) || cmd.Context().Err() != nil {
			return opened, err
		}
	}
}

// closing adds the failure to close, which decides the exit code since changes may be lost.
func closing(opened io.Closer, err *error) {
	if closeErr := opened.Close(); closeErr != nil && *err == nil {
		*err = closeErr
	} else if closeErr != nil && !errors.Is(*err, closeErr) {
		*err = errors.Join(errors.New((*err).Error()), closeErr)
	}
}

// keyed holds the flags that say how a command finds entries.
type keyed struct {
	hex, pointers bool
	indexPath     string
}

func (k *keyed) addFlags(cmd *cobra.Command, indexHelp string) {
	cmd.Flags().BoolVar(&k.hex, "hex", false, "keys are written in hexadecimal")
	cmd.Flags().StringVar(&k.indexPath, "index", "", indexHelp)
}

func (k *keyed) addPointerFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&k.pointers, "pointer", "p", false, "each KEY is the pointer of an entry")
}

func (k *keyed) key(text string) ([]byte, error) {
	if !k.hex {
		return []byte(text), nil
	}
	key, err := hex.DecodeString(text)
	if err != nil {
		return nil, cli.Usagef("%q is not a key in hexadecimal, two digits a byte", text)
	}
	return key, nil
}

func (k *keyed) text(key []byte) string {
	if k.hex {
		return hex.EncodeToString(key)
	}
	return string(key)
}

// entries is an open kvseq, with its index if one was named.
type entries struct {
	*kvseq.File
	index *hindex.Index
	*keyed
}

// use opens a file and hands it to the function for its format. onTable may be nil.
func (k *keyed) use(cmd *cobra.Command, path string, options kvseq.Options,
	onKvseq func(entries) error, onTable func(*hindex.Table) error) (err error) {
	format, err := variables.Format(path)
	if err != nil {
		if _, name, _ := store.Detect(path); name == store.BundleType || name == "sorted" {
			return fmt.Errorf("%s is of type %s, not a kvseq or hindex; read it with: fct %[2]s list %s", path, name, cli.Quote(path))
		}
		return err
	}
	if format == superblock.Hindex {
		if onTable == nil || k.indexPath != "" || k.pointers {
			return fmt.Errorf("%s is a hindex, and this needs a kvseq", path)
		}
		var table *hindex.Table
		table, err = inTurn(cmd, func() (*hindex.Table, error) { return hindex.Open(path, hindex.Options{Write: options.Write}) })
		if err != nil {
			return err
		}
		defer closing(table, &err)
		return onTable(table)
	}
	opened := entries{keyed: k}
	if opened.File, err = inTurn(cmd, func() (*kvseq.File, error) { return kvseq.Open(path, options) }); err != nil {
		return err
	}
	defer closing(opened.File, &err)
	if k.indexPath != "" {
		if opened.index, err = hindex.OpenIndex(k.indexPath, opened.File, hindex.Options{Write: options.Write}); err != nil {
			return err
		}
		defer closing(opened.index, &err)
	}
	return onKvseq(opened)
}

// find returns the entry that a KEY argument names.
func (e entries) find(arg string) (kvseq.Entry, error) {
	if e.pointers {
		pointer, err := strconv.ParseInt(arg, 10, 64)
		if err != nil {
			return kvseq.Entry{}, cli.Usagef("%q is not a pointer; see them with: fct list -l %s", arg, cli.Quote(e.Path()))
		}
		return e.atPointer(kvseq.Pointer(pointer))
	}
	key, err := e.key(arg)
	if err != nil {
		return kvseq.Entry{}, err
	} else if e.index != nil {
		return e.index.Find(key)
	}
	return e.Find(key)
}

// atPointer does not call a file damaged for a pointer that was mistyped.
func (e entries) atPointer(pointer kvseq.Pointer) (kvseq.Entry, error) {
	entry, err := e.At(pointer)
	if errors.Is(err, tree.ErrDamaged) {
		err = fmt.Errorf("%s: no sound entry starts at %d; see the pointers with: fct list -l %s", e.Path(), pointer, cli.Quote(e.Path()))
	}
	return entry, err
}

// readInput hands use the contents of a file, or of standard input for "-".
func readInput(cmd *cobra.Command, path string, use func(contents io.Reader, info os.FileInfo) error) error {
	file := os.Stdin
	if path != "-" {
		var err error
		if file, err = os.Open(path); err != nil {
			return err
		}
		defer file.Close()
	}
	info, err := file.Stat()
	if err != nil {
		return err
	} else if info.IsDir() {
		return fmt.Errorf("%s is a directory; name the files in it", path)
	}
	progress := cli.NewProgress(cmd, cmd.Name())
	defer progress.Close()
	contents := progress.Reader(cli.Interruptible(cmd.Context(), file))
	// A file that is added to itself would grow as fast as it is read. Files in /proc claim to be empty.
	if info.Mode().IsRegular() && info.Size() > 0 {
		contents = io.LimitReader(contents, info.Size())
		progress.AddTotal(info.Size())
	}
	return use(contents, info)
}

// interruptibleOutput is standard output until Ctrl-C.
type interruptibleOutput struct{ cmd *cobra.Command }

func (w interruptibleOutput) Write(p []byte) (int, error) {
	if err := w.cmd.Context().Err(); err != nil {
		return 0, err
	}
	return cli.Out(w.cmd).Write(p)
}

// damageTally lets a listing go on past damage.
type damageTally struct {
	cmd    *cobra.Command
	places int64
}

// skip warns of damage and returns nil for it. It returns any other error.
func (d *damageTally) skip(err error) error {
	if !errors.Is(err, tree.ErrDamaged) {
		return err
	}
	d.places++
	cli.Warnf(d.cmd, "%v", err)
	return nil
}

func (d *damageTally) outcome() error {
	if d.places > 0 {
		return cli.Flawedf("found damage in %s", cli.Count(d.places, "place", "places"))
	}
	return nil
}
