package sidecar

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
)

const schema = `
CREATE TABLE file.segment (generation INTEGER, is_directory INTEGER, covered INTEGER, unique_list TEXT, index_list TEXT,
 count INTEGER, bytes INTEGER, removed_bytes INTEGER, digest INTEGER, checksum INTEGER);
CREATE TABLE file.item (id INTEGER PRIMARY KEY, type TEXT, value TEXT, UNIQUE (type, value));
CREATE TABLE file.removed (offset INTEGER PRIMARY KEY, size INTEGER, checksum INTEGER, why TEXT);
CREATE TABLE file.md (offset INTEGER PRIMARY KEY, size INTEGER, checksum INTEGER, reftime TEXT, identity BLOB, revision INTEGER, items TEXT%s);
CREATE INDEX file.md_reftime_unique ON md (reftime, identity);`

// BuildIndex writes a table to a new file, which the caller must sync.
func BuildIndex(path string, table *Table) error {
	db, err := sqlfile.Open(path, sqlfile.Build)
	if err != nil {
		return err
	}
	x := &Index{Header: table.Header, db: db, indexed: indexedTypes(table.Index)}
	x.resetTotals()
	return errors.Join(x.fill(table), db.Close())
}

func (x *Index) fill(table *Table) error {
	var columns, indexes string
	for n, itemType := range x.indexed {
		columns += ", " + column(n, itemType) + " INTEGER"
		indexes += fmt.Sprintf("CREATE INDEX file.md_%[1]s ON md (%[1]s);", column(n, itemType))
	}
	err := x.begin(fmt.Sprintf("PRAGMA file.application_id=%d; PRAGMA file.user_version=%d;"+schema+indexes, applicationID, Version, columns))
	if err != nil {
		return err
	}
	for i := range table.Records {
		if err := x.Add(&table.Records[i]); err != nil {
			return err
		}
	}
	for _, removed := range table.Removed {
		if err := x.bury(removed); err != nil {
			return err
		}
	}
	return x.Commit()
}

func (h *Header) checksum() uint64 { return xxhash.Sum64(h.encode(nil)) }

// indexEditing is the state of a transaction.
type indexEditing struct {
	findItem, newItem, itemByID, insert, find, remove, bury *sqlfile.Statement

	items    map[meta.Item]storedItem
	byID     map[int64]indexedItem
	list     []byte
	time     meta.Time
	timeText string
}

type storedItem struct {
	id     int64
	digest uint64
}

// Begin starts the transaction in which the index is an [Editor].
func (x *Index) Begin() error { return x.begin("") }

func (x *Index) begin(setup string) error {
	x.editing = &indexEditing{items: map[meta.Item]storedItem{}, byID: map[int64]indexedItem{}}
	return x.db.Exec("BEGIN IMMEDIATE;" + setup)
}

// prepare compiles a statement when it is first needed.
func (x *Index) prepare(statement **sqlfile.Statement, sql func() string) (_ *sqlfile.Statement, err error) {
	if *statement == nil {
		*statement, err = x.db.Prepare(sql())
	}
	return *statement, err
}

func fixed(sql string) func() string { return func() string { return sql } }

func (x *Index) run(statement *sqlfile.Statement, row func(*sqlfile.Statement) error, bindings ...error) error {
	if err := errors.Join(bindings...); err != nil {
		return x.db.Explain(err)
	}
	return x.db.Run(statement, row)
}

func (e *indexEditing) format(t meta.Time) string {
	if t != e.time || e.timeText == "" {
		e.time, e.timeText = t, t.String()
	}
	return e.timeText
}

func (x *Index) store(item meta.Item) (storedItem, error) {
	stored, known := x.editing.items[item]
	if known {
		return stored, nil
	}
	s, err := x.prepare(&x.editing.findItem, fixed("SELECT id FROM item WHERE type = ? AND value = ?"))
	if err != nil {
		return stored, err
	}
	err = x.run(s, func(row *sqlfile.Statement) error { stored.id = row.ColumnInt64(0); return nil }, s.BindText(1, item.Type), s.BindText(2, item.Value))
	if err == nil && stored.id == 0 {
		if s, err = x.prepare(&x.editing.newItem, fixed("INSERT INTO item (type, value) VALUES (?, ?)")); err != nil {
			return stored, err
		}
		err = x.run(s, nil, s.BindText(1, item.Type), s.BindText(2, item.Value))
		stored.id = s.Conn().LastInsertRowID()
	}
	stored.digest = itemDigest(item)
	x.editing.items[item] = stored
	return stored, err
}

// Add implements [Editor].
func (x *Index) Add(record *Record) error {
	const fixedColumns = 7
	e := x.editing
	s, err := x.prepare(&e.insert, func() string {
		return "INSERT INTO md VALUES (?" + strings.Repeat(", ?", fixedColumns-1+len(x.indexed)) + ")"
	})
	if err != nil {
		return err
	}
	var digest uint64
	columns := make([]int64, len(x.indexed))
	e.list = append(e.list[:0], '[')
	for i, item := range record.Items {
		stored, err := x.store(item)
		if err != nil {
			return err
		}
		if digest += stored.digest; i > 0 {
			e.list = append(e.list, ',')
		}
		e.list = strconv.AppendInt(e.list, stored.id, 10)
		for n, itemType := range x.indexed {
			if fits := strings.EqualFold(itemType, item.Type); fits && columns[n] != 0 {
				columns[n] = several
			} else if fits {
				columns[n] = stored.id
			}
		}
	}
	for n, id := range columns {
		if err := s.BindInt64(fixedColumns+n+1, id); err != nil {
			return x.db.Explain(err)
		}
	}
	identity := record.Identity[:]
	if x.Unique == "" {
		identity = identity[:0]
	}
	e.list = append(e.list, ']')
	x.count(record, digest, 1)
	return x.run(s, nil, s.BindInt64(1, record.Offset), s.BindInt64(2, record.Size), s.BindInt64(3, int64(record.Checksum)),
		s.BindText(4, e.format(record.Time)), s.BindBlob(5, identity), s.BindInt64(6, int64(record.Revision)), s.BindRawText(7, e.list))
}

// Find implements [Editor].
func (x *Index) Find(at meta.Time, identity Identity) (found []Record, err error) {
	s, err := x.prepare(&x.editing.find, fixed("SELECT "+recordColumns+" FROM md WHERE reftime = ? AND identity = ?"))
	if err != nil {
		return nil, err
	}
	err = x.run(s, func(row *sqlfile.Statement) error {
		var itemErr error
		reader := rowReader{db: x.db, sets: map[string]indexedSet{}, item: func(id int64) (item indexedItem, ok bool) {
			item, ok, itemErr = x.itemByID(id)
			return item, ok
		}}
		record, _, err := reader.read(row)
		if found = append(found, record); itemErr != nil {
			return itemErr
		}
		return err
	}, s.BindText(1, x.editing.format(at)), s.BindBlob(2, identity[:]))
	return found, err
}

func (x *Index) itemByID(id int64) (item indexedItem, ok bool, err error) {
	if item, ok = x.editing.byID[id]; ok {
		return item, true, nil
	}
	s, err := x.prepare(&x.editing.itemByID, fixed("SELECT type, value FROM item WHERE id = ?"))
	if err != nil {
		return item, false, err
	}
	err = x.run(s, func(row *sqlfile.Statement) error {
		item.Item, ok = meta.Item{Type: row.ColumnText(0), Value: row.ColumnText(1)}, true
		x.editing.byID[id] = item
		return nil
	}, s.BindInt64(1, id))
	return item, ok, err
}

// Remove implements [Editor].
func (x *Index) Remove(record *Record, why Reason) error {
	s, err := x.prepare(&x.editing.remove, fixed("DELETE FROM md WHERE offset = ?"))
	if err != nil {
		return err
	}
	if err := x.run(s, nil, s.BindInt64(1, record.Offset)); err != nil {
		return err
	}
	x.count(record, setDigest(record.Items), -1)
	return x.bury(Removed{record.Span, why})
}

func (x *Index) bury(removed Removed) error {
	s, err := x.prepare(&x.editing.bury, fixed("INSERT INTO removed VALUES (?, ?, ?, ?)"))
	if err != nil {
		return err
	}
	x.RemovedBytes += removed.Size
	return x.run(s, nil, s.BindInt64(1, removed.Offset), s.BindInt64(2, removed.Size), s.BindInt64(3, int64(removed.Checksum)), s.BindText(4, string(removed.Why)))
}

// Commit stores the changes, and the header as it is now.
func (x *Index) Commit() error {
	s, err := x.db.Prepare("REPLACE INTO segment (rowid, generation, is_directory, covered, unique_list, index_list, count, bytes, removed_bytes, digest, checksum)" +
		" VALUES (1, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")
	if err != nil {
		return err
	}
	err = x.run(s, nil, s.BindInt64(1, int64(x.Generation)), s.BindBool(2, x.Dir), s.BindInt64(3, x.Covered), s.BindText(4, x.Unique), s.BindText(5, x.Index),
		s.BindInt64(6, x.Count), s.BindInt64(7, x.Bytes), s.BindInt64(8, x.RemovedBytes), s.BindInt64(9, int64(x.Digest)), s.BindInt64(10, int64(x.checksum())))
	if err != nil {
		return err
	}
	return x.db.Exec("COMMIT")
}
