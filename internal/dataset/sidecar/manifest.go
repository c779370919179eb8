package sidecar

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
	"github.com/seqfs/seqfs/internal/disk"
)

// The names of a manifest in each of its encodings. The text wins if both are there.
const (
	TextManifest   = "MANIFEST"
	SQLiteManifest = "index.sqlite"
)

// Manifest lists the segments of a simple dataset, by name.
type Manifest map[string]ManifestEntry

// ManifestEntry keeps its times as text, since few of them are ever looked at.
type ManifestEntry struct {
	Modified    int64 // the data's, in Unix seconds
	First, Last string
}

// EntryOf describes a sorted table.
func EntryOf(table *Table, modified int64) ManifestEntry {
	first, last := table.Times()
	whole := func(t meta.Time) string { return t.String()[:len("2006-01-02 15:04:05")] }
	return ManifestEntry{modified, whole(first), whole(last)}
}

// ReadManifest reads either encoding. With an error that is damage, it still
// returns the entries that are sound.
func ReadManifest(path string) (Manifest, error) {
	if filepath.Base(path) == SQLiteManifest {
		return readSQLiteManifest(path)
	}
	contents, err := disk.ReadFile(path, 1<<30)
	if err != nil {
		return nil, err
	}
	manifest, number := make(Manifest, len(contents)/64), 0
	for line := range strings.Lines(string(contents)) {
		if number++; strings.TrimSpace(line) == "" {
			continue
		}
		name, rest, _ := strings.Cut(strings.TrimSpace(line), ";")
		modified, rest, _ := strings.Cut(rest, ";")
		first, last, complete := strings.Cut(rest, ";")
		seconds, numberErr := strconv.ParseInt(modified, 10, 64)
		if complete && numberErr == nil && filepath.IsLocal(name) {
			manifest[name] = ManifestEntry{seconds, first, last}
		} else if err == nil {
			err = damaged(path, fmt.Sprintf("line %d is not path;mtime;start;end, with a path inside the dataset", number))
		}
	}
	return manifest, err
}

func readSQLiteManifest(path string) (Manifest, error) {
	db, err := sqlfile.Open(path, sqlfile.Read)
	if err != nil {
		return Manifest{}, err
	}
	manifest := Manifest{}
	err = db.Each("SELECT file, mtime, start_time, end_time FROM files", func(row *sqlfile.Statement) error {
		if !filepath.IsLocal(row.ColumnText(0)) {
			return db.Damaged("it lists a path outside the dataset")
		}
		manifest[row.ColumnText(0)] = ManifestEntry{row.ColumnInt64(1), row.ColumnText(2), row.ColumnText(3)}
		return nil
	})
	return manifest, errors.Join(err, db.Close())
}

// Encode returns the contents of the file with one of the two names.
func (m Manifest) Encode(fileName string) (contents []byte, err error) {
	names := slices.Sorted(maps.Keys(m))
	if fileName == TextManifest {
		for _, name := range names {
			contents = fmt.Appendf(contents, "%s;%d;%s;%s\n", name, m[name].Modified, m[name].First, m[name].Last)
		}
		return contents, nil
	}
	return sqlfile.Serialize(func(db *sqlfile.DB) error {
		err := db.Exec(fmt.Sprintf(`PRAGMA application_id=%d; PRAGMA user_version=%d; BEGIN;
CREATE TABLE files (file TEXT PRIMARY KEY, mtime INTEGER, start_time TEXT, end_time TEXT) WITHOUT ROWID`, applicationID, Version))
		if err != nil {
			return err
		}
		insert, err := db.Prepare("INSERT INTO files VALUES (?, ?, ?, ?)")
		if err != nil {
			return err
		}
		for _, name := range names {
			entry := m[name]
			if err := errors.Join(insert.BindText(1, name), insert.BindInt64(2, entry.Modified),
				insert.BindText(3, entry.First), insert.BindText(4, entry.Last), insert.Exec()); err != nil {
				return err
			}
		}
		return db.Exec("COMMIT")
	})
}
