package arkimet

import (
	"errors"
	"slices"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
)

// ReadIndex returns the sorted table in a ".index" and its write-ahead log.
func ReadIndex(path string) (*sidecar.Table, error) {
	db, err := sqlfile.Open(path, sqlfile.Read)
	if err != nil {
		return nil, err
	}
	table, err := readIndex(db)
	return table, errors.Join(err, db.Close())
}

func readIndex(db *sqlfile.DB) (*sidecar.Table, error) {
	tables := map[string]bool{}
	err := db.Each("SELECT name FROM file.sqlite_schema WHERE type = 'table'", func(row *sqlfile.Statement) error {
		tables[row.ColumnText(0)] = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	// A row of md refers to a row of each of these, and that to a row of each sub_ table.
	var groups [2]map[int64]meta.Set
	columns := "offset, size, reftime"
	for i, name := range []string{"uniq", "other"} {
		if !tables["md"+name] {
			name = "NULL"
		} else if groups[i], err = readGroups(db, "md"+name); err != nil {
			return nil, err
		}
		columns += ", " + name
	}
	table, sets := &sidecar.Table{}, map[[2]int64]meta.Set{}
	err = db.Each("SELECT "+columns+" FROM md", func(row *sqlfile.Statement) error {
		ids := [2]int64{row.ColumnInt64(3), row.ColumnInt64(4)}
		if sets[ids] == nil {
			sets[ids] = slices.Concat(groups[0][ids[0]], groups[1][ids[1]])
			slices.SortFunc(sets[ids], func(a, b meta.Item) int { return slices.Index(meta.Types, a.Type) - slices.Index(meta.Types, b.Type) })
		}
		at, err := meta.ParseTime(row.ColumnText(2))
		span := sidecar.Span{Offset: row.ColumnInt64(0), Size: row.ColumnInt64(1)}
		if err != nil || span.Offset < 0 || span.Size < 0 || span.Offset+span.Size < 0 {
			return db.Damaged("a datum's time or place is impossible")
		}
		table.Records = append(table.Records, sidecar.Record{Span: span, Time: at, Items: sets[ids]})
		return nil
	})
	table.Sort()
	table.Recount()
	return table, err
}

func readGroups(db *sqlfile.DB, name string) (map[int64]meta.Set, error) {
	groups, items := map[int64]meta.Set{}, map[string]map[int64]meta.Item{}
	return groups, db.Each("SELECT * FROM "+name, func(row *sqlfile.Statement) error {
		for i := 1; i < row.ColumnCount(); i++ {
			itemType := row.ColumnName(i)
			if !slices.Contains(meta.Types, itemType) {
				continue
			}
			if items[itemType] == nil {
				items[itemType] = map[int64]meta.Item{}
				err := db.Each("SELECT id, data FROM sub_"+itemType, func(sub *sqlfile.Statement) error {
					items[itemType][sub.ColumnInt64(0)] = decodeItem(itemType, sub.ColumnRawBlob(1))
					return nil
				})
				if err != nil {
					return err
				}
			}
			if item, present := items[itemType][row.ColumnInt64(i)]; present {
				groups[row.ColumnInt64(0)] = append(groups[row.ColumnInt64(0)], item)
			}
		}
		return nil
	})
}
