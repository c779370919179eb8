package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/hindex"
	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/dataset/text"
	"github.com/seqfs/seqfs/kvseq"
)

const maxBatchRecord = 16 << 20

// errBadRecord marks input that a batch leaves out.
var errBadRecord = errors.New("bad record")

type addition struct {
	keyed
	cmd                       *cobra.Command
	from                      string
	batch, null, noCheckpoint bool
}

func addCommand() *cobra.Command {
	a := &addition{}
	a.cmd = &cobra.Command{
		Use:   "add FILE KEY [VALUE]",
		Short: "Append an entry to a kvseq, or put a number in a hindex",
		Long: `Append an entry, take a checkpoint, and print the entry's pointer. Without VALUE,
the value is standard input or --file, of any size. In a hindex, VALUE is a number.

--batch reads many entries instead, each a line of a key, a tab and a value. With
-0 each key and each value ends with NUL, and may hold any other byte. It exits 3
if it had to leave some out.`,
		Example: `  fct add words.kv hello bonjour
  fct add words.kv logo --file logo.png
  printf 'one\tun\ntwo\tdeux\n' | fct add --batch words.kv`,
		SuggestFor: []string{"put", "append"},
		Args:       cli.Args(1, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case a.batch != (len(args) == 1):
				return cli.Usagef("give either a KEY or --batch; usage: %s", cmd.UseLine())
			case len(args) == 3 && cmd.Flags().Changed("file"):
				return cli.Usagef("give either a VALUE or --file")
			case a.null && !a.batch:
				return cli.Usagef("-0 needs --batch")
			}
			return a.use(cmd, args[0], kvseq.Options{Write: true, ManualCheckpoint: a.noCheckpoint},
				func(file entries) error { return a.toKvseq(file, args[1:]) },
				func(table *hindex.Table) error { return a.toTable(table, args[1:]) })
		},
	}
	a.addFlags(a.cmd, "keep this `INDEX` up to date too")
	flags := a.cmd.Flags()
	flags.StringVarP(&a.from, "file", "f", "-", "read the value, or the batch, from `PATH`")
	flags.BoolVar(&a.batch, "batch", false, "add many entries")
	flags.BoolVarP(&a.null, "null", "0", false, "in a batch, each key and each value ends with NUL")
	flags.BoolVar(&a.noCheckpoint, "no-checkpoint", false, `sync, but let "fct rollback" drop what is added`)
	return a.cmd
}

func (a *addition) toKvseq(file entries, args []string) error {
	var pointer kvseq.Pointer
	var added error
	if a.batch {
		added = a.readBatch(func(key, value []byte) error {
			_, err := file.Append(key, value)
			return err
		})
	} else {
		key, err := a.key(args[0])
		if err == nil && len(args) == 2 {
			pointer, err = file.Append(key, []byte(args[1]))
		} else if err == nil {
			err = readInput(a.cmd, a.from, func(value io.Reader, _ os.FileInfo) (err error) {
				pointer, err = file.AppendFrom(key, value)
				return err
			})
		}
		if err != nil {
			return err
		}
	}
	if added != nil && !errors.Is(added, errBadRecord) {
		return added
	}
	sync := file.Checkpoint
	if a.noCheckpoint {
		sync = file.Sync
	}
	if err := sync(); err != nil {
		return err
	}
	if !a.batch {
		cli.Out(a.cmd).Printf("%d\n", pointer)
	}
	if file.index != nil {
		if err := file.index.Update(a.cmd.Context()); err != nil {
			return fmt.Errorf("%s has what was added, but its index does not: %w", file.Path(), err)
		}
	}
	return added
}

func (a *addition) toTable(table *hindex.Table, args []string) error {
	put := func(key, value []byte) error {
		number, err := strconv.ParseUint(string(value), 10, 63)
		if err != nil {
			return fmt.Errorf("%w: a hindex holds numbers from 0 to 2^63-1, not %.40q", errBadRecord, value)
		}
		return table.Put(key, int64(number))
	}
	if a.batch {
		return a.readBatch(put)
	} else if len(args) < 2 {
		return cli.Usagef("a hindex needs a number as VALUE")
	}
	key, err := a.key(args[0])
	if err != nil {
		return err
	}
	return put(key, []byte(args[1]))
}

// readBatch calls add for each record. If it left some out, its error is errBadRecord.
func (a *addition) readBatch(add func(key, value []byte) error) error {
	separator, unit, split := []byte("\t"), "line", bufio.SplitFunc(splitLines)
	if a.null {
		separator, unit, split = []byte{0}, "record", splitNullPairs
	}
	return readInput(a.cmd, a.from, func(input io.Reader, _ os.FileInfo) (err error) {
		if !a.null {
			input = text.AsUTF8(input, 4096)
		}
		records := bufio.NewScanner(input)
		records.Buffer(make([]byte, 256<<10), maxBatchRecord)
		records.Split(split)
		var number, added, rejected int64
		// After a failed read, the scanner still yields the start of a record.
		for number = 1; records.Scan() && records.Err() == nil; number++ {
			record := records.Bytes()
			if number == 1 && !a.null {
				record = bytes.TrimPrefix(record, []byte("\uFEFF"))
			}
			if !a.null && len(bytes.Trim(record, " ")) == 0 {
				continue
			}
			switch err = a.addRecord(record, separator, add); {
			case errors.Is(err, errBadRecord) || errors.Is(err, kvseq.ErrSize):
				rejected++
				cli.Warnf(a.cmd, "%s %d: %v", unit, number, err)
			case err != nil:
				return fmt.Errorf("%s %d: %w", unit, number, err)
			default:
				added++
			}
		}
		if err = records.Err(); errors.Is(err, bufio.ErrTooLong) {
			return fmt.Errorf("%s %d is over %s; add such a value with --file; the %s before it are kept",
				unit, number, cli.FormatSize(maxBatchRecord), cli.Count(added, "entry", "entries"))
		} else if err == nil && rejected > 0 {
			return cli.Flawedf("added %s; left out %d, each a %w", cli.Count(added, "entry", "entries"), rejected, errBadRecord)
		}
		return err
	})
}

func (a *addition) addRecord(record, separator []byte, add func(key, value []byte) error) error {
	key, value, found := bytes.Cut(record, separator)
	if !found {
		return fmt.Errorf("%w: no %q follows the key", errBadRecord, separator)
	}
	if a.hex {
		var err error
		if key, err = a.key(string(key)); err != nil {
			return fmt.Errorf("%w: the key is not hexadecimal", errBadRecord)
		}
	}
	return add(key, value)
}

// splitLines is [bufio.ScanLines], but a lone CR ends a line too.
func splitLines(data []byte, atEOF bool) (advance int, token []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	if end >= 0 && end+1 < len(data) && data[end] == '\r' && data[end+1] != '\n' {
		return end + 1, data[:end], nil
	}
	return bufio.ScanLines(data, atEOF)
}

// splitNullPairs yields a key, its NUL and its value.
func splitNullPairs(data []byte, atEOF bool) (advance int, token []byte, err error) {
	key, rest, _ := bytes.Cut(data, []byte{0})
	if end := bytes.IndexByte(rest, 0); end >= 0 {
		return len(key) + end + 2, data[:len(key)+1+end], nil
	} else if atEOF && len(data) > 0 {
		return 0, nil, errors.New("the input ends inside a record, which is left out; each key and each value must end with NUL")
	}
	return 0, nil, nil
}
