// Package variables explains and edits the superblock of any container file.
package variables

import (
	"encoding/binary"
	"fmt"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/superblock"
)

// Variable is a superblock variable as people see it.
type Variable struct {
	Name  string `json:"name"`
	Value int64  `json:"value"`
	// Meaning is empty for a user's own variable.
	Meaning string `json:"meaning"`
}

var common = map[string]string{
	"SBSIZE": "bytes in the superblock", "FORMAT": "kind of file", "VERSION": "version of the format",
	"PURPOSE": "role of the file", "FILEID": "random id that checksums depend on",
}

var ofKvseq = map[string]string{
	"FILESIZE": "length that is synced", "FILEINCR": "step in which space is reserved",
	"SYNCSIZE": "length at the last checkpoint", "SYNCTIME": "time of the last checkpoint",
	"ENTRIES": "entries", "AENTRIES": "entries not deleted",
	"SYNCENTS": "entries before the checkpoint", "SYNCAENT": "entries before the checkpoint, not deleted",
	"KEYREPR": "keys", "VALREPR": "values", "KVDELFL": "entries have a delete flag", "ALIGN": "alignment of entries",
	"EDITS": "counts changes in place and rollbacks", "KEYEDITS": "counts replaced keys",
}

var ofHindex = map[string]string{
	"FILESIZE": "length of the file", "HTSIZE": "cells", "HTALGO": "hash", "HTSEED": "seed of the hash",
	"CELLSZ": "words in a cell", "ENTRIES": "cells taken", "DIRTY": "has changes that are not synced",
	"DATAID": "FILEID of the kvseq", "COVERED": "length of the kvseq that is indexed",
	"KEYEDITS": "KEYEDITS of the kvseq",
}

var ofFileSystem = map[string]string{
	"FSYSVER": "version of the file system's records", "STOREID": "random id of the store",
	"HAVEAO": "append-only", "CODEC": "compression of new contents", "NEXTID": "next inode number",
	"LASTTIME": "time of the last record", "HORIZON": "start of the history",
	"COVERED": "length of fs.data that is indexed", "RUNS": "runs in fs.dir",
	"FROM": "offset in fs.data at which this run starts", "LASTINO": "inode of the last record",
	"RECORDS": "records", "FILES": "files", "DIRS": "directories", "NAMES": "names",
	"FILESUM": "sizes of all files, added up", "HELD": "bytes of contents and attributes in use",
	"NAMEMADE": "names ever made", "ITOTSZ": "bytes stored for names and inodes",
	"SUMS": "offset of the checksums", "FILTER": "offset of the filter", "FILTERSZ": "words in the filter",
	"ROWS#": "rows in this table", "FENCES#": "offset of this table's fences",
	"RAWSZ": "bytes of contents written", "DTOTSZ": "bytes stored for contents",
}

var formats = map[superblock.Format]string{
	superblock.Kvseq: "kvseq", superblock.Hindex: "hindex",
	superblock.FsysIndex: "a file system's list of runs", superblock.FsysRun: "a run of a file system's index",
}

func formatOf(header *superblock.Block) superblock.Format {
	return superblock.Format(header.Value(superblock.VarFormat))
}

func purposeText(value int64) string {
	return strings.TrimRight(string(binary.BigEndian.AppendUint64(nil, uint64(value))), "\x00")
}

func isDerived(header *superblock.Block) bool {
	return formatOf(header) == superblock.FsysIndex || formatOf(header) == superblock.FsysRun
}

func inFileSystem(header *superblock.Block) bool {
	return isDerived(header) || strings.HasPrefix(purposeText(header.Value(frame.VarPurpose)), "FSYS")
}

// role says what seqfs uses a variable of this file for, or nothing if it is a user's.
func role(header *superblock.Block, name string) string {
	switch {
	case common[name] != "":
		return common[name]
	case inFileSystem(header) && ofFileSystem[name] != "":
		return ofFileSystem[name]
	case formatOf(header) == superblock.FsysRun:
		return ofFileSystem[strings.TrimRight(name, "0123456789")+"#"]
	case formatOf(header) == superblock.Hindex:
		return ofHindex[name]
	}
	return ofKvseq[name]
}

// reading puts a value into words, where the number alone says little.
func reading(name string, value int64) string {
	switch name {
	case "FORMAT":
		return formats[superblock.Format(value)]
	case "PURPOSE":
		if value == 0 {
			return "none"
		}
		return strings.Trim(fmt.Sprintf("%+q", purposeText(value)), `"`)
	case "KEYREPR", "VALREPR":
		return kvseq.Repr(value).String()
	case "KVDELFL", "DIRTY", "HAVEAO":
		return map[bool]string{true: "yes", false: "no"}[value != 0]
	case "HTALGO":
		return map[int64]string{1: "xxhash64"}[value]
	case "CELLSZ":
		return map[int64]string{1: "a value", 2: "a value and its key's hash"}[value]
	case "CODEC":
		return map[int64]string{0: "none", 1: "zstd"}[value]
	case "SYNCTIME":
		return timeText(value, time.Unix(value, 0))
	case "LASTTIME", "HORIZON":
		return timeText(value, time.Unix(0, value))
	}
	return ""
}

func timeText(value int64, at time.Time) string {
	if value == 0 {
		return "none"
	}
	return at.UTC().Format(time.RFC3339Nano)
}

func explain(header *superblock.Block) []Variable {
	var variables []Variable
	for name, value := range header.All() {
		meaning := role(header, name)
		if words := reading(name, value); meaning != "" && words != "" {
			meaning += ": " + words
		}
		variables = append(variables, Variable{name, value, meaning})
	}
	return variables
}
