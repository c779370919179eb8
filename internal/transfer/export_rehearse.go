package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// rehearse takes the decisions of a [dirWriter], and writes nothing.
func (e *exporter) rehearse(dest string) (Summary, error) {
	if _, err := os.Stat(dest + "/"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Summary{}, fmt.Errorf("%w; export to a directory, or to - for a tar stream", err)
	}
	var made string // the last directory that would be new, and so has nothing in the way
	err := e.walk(func(file *exported) error {
		var stat unix.Stat_t
		inNew := made != "" && within(file.path, made)
		taken := !inNew && unix.Lstat(dest+"/"+file.path, &stat) == nil
		byDirectory := stat.Mode&unix.S_IFMT == unix.S_IFDIR
		switch {
		case taken && e.own[identityOf(&stat)]:
			return entryError{errOwn}
		case byDirectory && !file.Mode.IsDir():
			return entryError{unix.EISDIR}
		case file.Mode.IsDir() && !byDirectory && !inNew:
			made = file.path
		case file.Mode.IsRegular() && file.linkTo == "":
			discard := func([]byte, int64) error { return nil }
			if err := e.eachSpan(file, func(run span) error { return e.copySpan(file.ID, run, discard) }); err != nil {
				return err
			}
		}
		if taken && !byDirectory {
			e.summary.Replaced++
		}
		return nil
	})
	return e.summary, err
}
