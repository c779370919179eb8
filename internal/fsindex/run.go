package fsindex

import (
	"fmt"
	"strconv"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// Version is the newest format of runs and of the list of them.
const Version = 1

// A fence is the first key of a block and the block's offset. A table's fences end
// with one more, which holds its last key and the end of its last block.
const fenceSize = 3 * 8

// run is an immutable file with the rows that one stretch of the log gave:
// a superblock, each table's blocks and fences, the filter, and page checksums.
type run struct {
	pages
	runHeader
	first, last [TableCount]Key
	degraded    bool
	private     bool // in a temporary file, and in no list on disk
}

type runHeader struct {
	from        int64 // the log offset at which the stretch starts
	state       State // at its end
	rows        [TableCount]int64
	fencesAt    [TableCount]int64
	filterAt    int64
	filterWords int64
}

func (h *runHeader) fields() []stateField {
	fields := append(h.state.fields(),
		stateField{"FROM", &h.from}, stateField{"FILTER", &h.filterAt}, stateField{"FILTERSZ", &h.filterWords})
	for table := range TableCount {
		digit := strconv.Itoa(int(table))
		fields = append(fields, stateField{"ROWS" + digit, &h.rows[table]}, stateField{"FENCES" + digit, &h.fencesAt[table]})
	}
	return fields
}

func (h *runHeader) totalRows() (total int64) {
	for _, rows := range h.rows {
		total += rows
	}
	return total
}

func (h *runHeader) blocks(table Table) int { return int((h.rows[table] + blockRows - 1) / blockRows) }

func runName(id frame.FileID) string { return fmt.Sprintf("%016x%s", uint64(id), runSuffix) }

const (
	runSuffix = ".run"
	varSums   = "SUMS"
)

// loadRun takes over an open file, and closes it on failure.
func loadRun(file disk.File, id frame.FileID, config Config) (*run, error) {
	r := &run{pages: pages{file: file, id: id, remedy: config.Remedy}}
	if err := r.load(config); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *run) load(config Config) error {
	header, err := superblock.Read(r.file, r.file.Path())
	if err != nil {
		return err
	}
	if err := header.Expect(r.file.Path(), superblock.FsysRun, Version); err != nil {
		return err
	}
	info, err := r.file.Stat()
	if err != nil {
		return err
	}
	r.sumsAt, r.degraded = header.Value(varSums), header.Degraded()
	plausible := frame.FileID(header.Value(frame.VarFileID)) == r.id &&
		r.sumsAt > superblock.Size && r.sumsAt <= info.Size && runSize(r.sumsAt) == info.Size
	for _, field := range r.fields() {
		*field.value = header.Value(field.name)
	}
	for table, rows := range r.rows {
		plausible = plausible && rows >= 0 && rows/blockRows < info.Size && r.fencesAt[table] <= info.Size
	}
	if !plausible || r.filterWords < 1 || r.filterWords > info.Size {
		return r.damage(0, "the index does not match its superblock")
	}
	if err := r.pages.load(config); err != nil {
		return err
	}
	for table := range TableCount {
		if r.rows[table] == 0 {
			continue
		}
		if r.first[table], _, err = r.fence(table, 0); err != nil {
			return err
		}
		if r.last[table], _, err = r.fence(table, r.blocks(table)); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) fence(table Table, number int) (Key, int64, error) {
	raw, err := r.span(r.fencesAt[table]+int64(number)*fenceSize, fenceSize)
	if err != nil {
		return Key{}, 0, err
	}
	return Key{little.Uint64(raw), little.Uint64(raw[8:])}, int64(little.Uint64(raw[16:])), nil
}

// overlaps reports whether the table may have keys between from and to, inclusive.
func (r *run) overlaps(table Table, from, to Key) bool {
	return r.rows[table] > 0 && !r.last[table].Less(from) && !to.Less(r.first[table])
}

// readBlock decodes a block, and returns the keys that bound it.
func (r *run) readBlock(table Table, number int, into *block) (first, next Key, err error) {
	fences, err := r.span(r.fencesAt[table]+int64(number)*fenceSize, 2*fenceSize)
	if err != nil {
		return first, next, err
	}
	first, next = Key{little.Uint64(fences), little.Uint64(fences[8:])}, Key{little.Uint64(fences[24:]), little.Uint64(fences[32:])}
	start, end := int64(little.Uint64(fences[16:])), int64(little.Uint64(fences[40:]))
	raw, err := r.span(start, min(end-start, maxBlock)+loadSlack)
	if err == nil && !into.decode(raw) {
		err = r.damage(start, "a block of the index makes no sense")
	}
	return first, next, err
}

// seek loads the block in which key would be, and finds its first row at or above key.
func (r *run) seek(table Table, key Key, into *block) (number, at int, err error) {
	above := Key{key.A, key.B + 1}
	if above.B == 0 {
		above = key // no row has this B
	}
	number = countBelow(r.blocks(table), r.first[table], r.last[table], above, func(i int) Key {
		fence, _, fenceErr := r.fence(table, i)
		if fenceErr != nil {
			err = fenceErr
		}
		return fence
	})
	if err != nil {
		return 0, 0, err
	}
	number = max(number-1, 0)
	first, next, err := r.readBlock(table, number, into)
	if err != nil {
		return 0, 0, err
	}
	return number, countBelow(into.count, first, next, key, into.key), nil
}

// get returns a row, which may be a tombstone, with the names that it can point into.
func (r *run) get(table Table, key Key) (row Row, names []byte, found bool, err error) {
	if table == Names {
		word, mask := filterProbe(key, r.filterWords)
		raw, err := r.span(r.filterAt+word*8, 8)
		if err != nil || little.Uint64(raw)&mask != mask {
			return Row{}, nil, false, err
		}
	}
	var rows block
	_, at, err := r.seek(table, key, &rows)
	if err != nil || at == rows.count {
		return Row{}, nil, false, err
	}
	row = rows.row(at)
	return row, rows.names, row.Key == key, nil
}
