package sidecar

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
	"github.com/seqfs/seqfs/internal/fault"
)

// applicationID is "SQFS". It lies at byte 68 of an SQLite file.
const applicationID = 0x53514653

// mostReserved bounds the records for which a header alone gets memory.
const mostReserved = 1 << 20

// several stands in an indexed column when more than one item fits it.
const several = -1

// Index is an open ".index", for one goroutine.
type Index struct {
	Header
	db      *sqlfile.DB
	indexed []string
	editing *indexEditing
}

// OpenIndex reads the header of an index.
func OpenIndex(path string, mode sqlfile.Mode) (*Index, error) {
	db, err := sqlfile.Open(path, mode)
	if err != nil {
		return nil, err
	}
	x := &Index{db: db}
	if err := x.readHeader(path); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return x, nil
}

// Close drops what is not committed.
func (x *Index) Close() error { return x.db.Close() }

func (x *Index) readHeader(path string) error {
	var application, version int64
	for pragma, into := range map[string]*int64{"application_id": &application, "user_version": &version} {
		if err := x.db.Each("PRAGMA file."+pragma, func(row *sqlfile.Statement) error { *into = row.ColumnInt64(0); return nil }); err != nil {
			return err
		}
	}
	if application != applicationID {
		return x.db.Damaged("not an index of seqfs")
	}
	if version > Version {
		return fault.Newer(path, version, Version)
	}
	sound := false
	err := x.db.Each(`SELECT generation, is_directory, covered, unique_list, index_list, count, bytes, removed_bytes, digest, checksum FROM segment`,
		func(row *sqlfile.Statement) error {
			x.Header = Header{Generation: uint64(row.ColumnInt64(0)), Dir: row.ColumnBool(1), Covered: row.ColumnInt64(2),
				Unique: row.ColumnText(3), Index: row.ColumnText(4), Count: row.ColumnInt64(5), Bytes: row.ColumnInt64(6),
				RemovedBytes: row.ColumnInt64(7), Digest: uint64(row.ColumnInt64(8))}
			sound = x.checksum() == uint64(row.ColumnInt64(9))
			return nil
		})
	if err == nil && !sound {
		return x.db.Damaged("the segment's totals fail their checksum")
	}
	x.indexed = indexedTypes(x.Index)
	return err
}

func indexedTypes(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
}

// column names the column of the nth indexed type. Only the letters and digits of
// a name that the data chose reach SQL.
func column(n int, itemType string) string {
	safe := strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= '0' && r <= '9' {
			return r
		}
		return '_'
	}, itemType)
	return fmt.Sprintf("by%d_%.40s", n+1, safe)
}

// Times returns the first and last time, or zeros.
func (x *Index) Times() (first, last meta.Time, err error) {
	if x.Count == 0 {
		return 0, 0, nil
	}
	err = x.db.Each("SELECT (SELECT min(reftime) FROM md), (SELECT max(reftime) FROM md)", func(row *sqlfile.Statement) error {
		var firstErr, lastErr error
		first, firstErr = meta.ParseTime(row.ColumnText(0))
		if last, lastErr = meta.ParseTime(row.ColumnText(1)); firstErr != nil || lastErr != nil {
			return x.db.Damaged("a datum has no reference time")
		}
		return nil
	})
	return first, last, err
}

const recordColumns = "offset, size, checksum, reftime, identity, revision, items"

type indexedItem struct {
	meta.Item
	digest uint64
}

type indexedSet struct {
	items  meta.Set
	digest uint64
}

// rowReader shares the sets and times that rows repeat.
type rowReader struct {
	db       *sqlfile.DB
	item     func(id int64) (indexedItem, bool)
	sets     map[string]indexedSet
	timeText string
	time     meta.Time
}

func (r *rowReader) read(row *sqlfile.Statement) (Record, uint64, error) {
	record := Record{Span: Span{row.ColumnInt64(0), row.ColumnInt64(1), uint64(row.ColumnInt64(2))}, Revision: uint8(row.ColumnInt64(5))}
	if text := row.ColumnRawText(3); string(text) != r.timeText || len(text) == 0 {
		var err error
		r.timeText = string(text)
		if r.time, err = meta.ParseTime(r.timeText); err != nil {
			return record, 0, r.db.Damaged("a datum has no reference time")
		}
	}
	copy(record.Identity[:], row.ColumnRawBlob(4))
	list := row.ColumnRawText(6)
	set, known := r.sets[string(list)]
	if !known {
		key := string(list)
		for number := range strings.FieldsFuncSeq(key, func(r rune) bool { return r < '0' || r > '9' }) {
			id, _ := strconv.ParseInt(number, 10, 64) // one too large is no item's
			item, ok := r.item(id)
			if !ok {
				return record, 0, r.db.Damaged("a datum refers to an item that is not there")
			}
			set.items, set.digest = append(set.items, item.Item), set.digest+item.digest
		}
		r.sets[key] = set
	}
	if record.Time, record.Items = r.time, set.items; record.Offset < 0 || record.Size < 0 || record.Offset+record.Size < 0 {
		return record, 0, r.db.Damaged("a datum's place is impossible")
	}
	return record, set.digest, nil
}

// Load returns a sorted table with the records that the query selects,
// given the period that the segment holds. A load that reads all rows is verified, and
// if it fails only that, the table comes with the error.
func (x *Index) Load(q query.Query, period meta.Interval) (*Table, error) {
	items := map[int64]indexedItem{}
	err := x.db.Each("SELECT id, type, value FROM item", func(row *sqlfile.Statement) error {
		item := meta.Item{Type: row.ColumnText(1), Value: row.ColumnText(2)}
		items[row.ColumnInt64(0)] = indexedItem{item, itemDigest(item)}
		return nil
	})
	if err != nil {
		return nil, err
	}
	table, totals := &Table{Header: x.Header}, Header{}
	reader := rowReader{db: x.db, sets: map[string]indexedSet{}, item: func(id int64) (indexedItem, bool) { item, ok := items[id]; return item, ok }}
	where, arguments := x.conditions(q, period, items)
	matches := q.Matcher()
	if q.SelectsAll() {
		table.Records = make([]Record, 0, max(0, min(x.Count, mostReserved)))
	}
	err = x.db.Each("SELECT "+recordColumns+" FROM md"+where, func(row *sqlfile.Statement) error {
		record, digest, err := reader.read(row)
		totals.count(&record, digest, 1)
		if matches(record.Time, record.Items) {
			table.Records = append(table.Records, record)
		}
		return err
	}, arguments...)
	if err != nil {
		return nil, err
	}
	table.Sort()
	if where != "" {
		return table, nil
	}
	err = x.db.Each("SELECT offset, size, checksum, why FROM removed", func(row *sqlfile.Statement) error {
		removed := Removed{Span{row.ColumnInt64(0), row.ColumnInt64(1), uint64(row.ColumnInt64(2))}, Reason(row.ColumnText(3))}
		table.Removed, totals.RemovedBytes = append(table.Removed, removed), totals.RemovedBytes+removed.Size
		return nil
	})
	if err == nil && (totals.Digest != x.Digest || totals.Count != x.Count || totals.RemovedBytes != x.RemovedBytes) {
		return table, x.db.Damaged("the rows do not add up to the segment's totals")
	}
	return table, err
}

// conditions narrows a load by time and by the indexed types. No text of the
// query's becomes SQL: it is matched against the items here, and their ids are bound.
func (x *Index) conditions(q query.Query, period meta.Interval, items map[int64]indexedItem) (where string, arguments []string) {
	var tests []string
	add := func(test, argument string) { tests, arguments = append(tests, test), append(arguments, argument) }
	bounds := q.Bounds()
	if year := bounds.Start.UTC().Year(); bounds.Start > period.Start && year >= 1 && year <= 9999 {
		add("reftime >= ?", bounds.Start.String())
	}
	if year := bounds.End.UTC().Year(); bounds.End < period.End && year >= 1 && year <= 9999 {
		add("reftime < ?", bounds.End.String())
	}
	for n, itemType := range x.indexed {
		at := slices.IndexFunc(q.Clauses(), func(c query.Clause) bool { return strings.EqualFold(c.Type, itemType) })
		if at < 0 {
			continue
		}
		ids := strconv.AppendInt([]byte("["), several, 10)
		for id, item := range items {
			if q.Clauses()[at].Matches(item.Item) {
				ids = strconv.AppendInt(append(ids, ','), id, 10)
			}
		}
		add(column(n, itemType)+" IN (SELECT value FROM json_each(?))", string(ids)+"]")
	}
	if len(tests) == 0 {
		return "", nil
	}
	return " WHERE " + strings.Join(tests, " AND "), arguments
}

// Verify checks the structure of the whole file, the SQL indexes included.
func (x *Index) Verify() error {
	return x.db.Each("PRAGMA file.integrity_check(1)", func(row *sqlfile.Statement) error {
		if verdict := row.ColumnText(0); verdict != "ok" {
			return x.db.Damaged(strings.ReplaceAll(verdict, "\n", " "))
		}
		return nil
	})
}
