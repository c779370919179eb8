// Package sqlfile opens SQLite databases through package disk.
package sqlfile

import (
	"errors"
	"fmt"
	"net/url"
	"syscall"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/ext/serdes"

	"github.com/seqfs/seqfs/internal/fault"
)

// Mode says how to open a database.
type Mode int

const (
	// Read creates and changes no file. What SQLite writes, such as the rollback of
	// a crashed transaction or the replay of a write-ahead log, stays in memory.
	Read Mode = iota
	// Update changes a database in place, under a rollback journal.
	Update
	// Build fills a new file that nobody else knows of, and leaves syncing to the caller.
	Build
)

// DB is an open database, for one goroutine. It keeps its locks until it is closed.
type DB struct {
	conn       *sqlite3.Conn
	path       string
	statements []*sqlite3.Stmt
	failed     bool
}

// Statement is a prepared statement. Closing its database closes it.
type Statement = sqlite3.Stmt

// idle keeps connections for the next file. To start one costs more than to fill a
// segment's index, so each file is attached to one that is running.
var idle = make(chan *sqlite3.Conn, 8)

func connect() (*sqlite3.Conn, error) {
	select {
	case conn := <-idle:
		return conn, nil
	default:
	}
	conn, err := sqlite3.Open(":memory:")
	if err != nil {
		return nil, err
	}
	// In the exclusive locking mode, a write-ahead log needs no shared-memory file.
	if err := conn.Exec("PRAGMA locking_mode=EXCLUSIVE; PRAGMA trusted_schema=OFF; PRAGMA cell_size_check=ON"); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// Open opens the database at path. A statement that creates something in it, and a
// pragma, must name it as the schema "file".
func Open(path string, mode Mode) (*DB, error) {
	parameters, pragmas := "?mode=rw&vfs="+readingVFS, ""
	switch mode {
	case Read:
	case Update:
		parameters, pragmas = "?mode=rw&vfs="+writingVFS, "PRAGMA file.synchronous=FULL"
	case Build:
		parameters, pragmas = "?mode=rwc&vfs="+writingVFS, "PRAGMA file.journal_mode=OFF; PRAGMA file.synchronous=OFF"
	}
	db := &DB{path: path}
	var err error
	if db.conn, err = connect(); err != nil {
		return nil, db.Explain(err)
	}
	if err = db.Each("ATTACH ? AS file", nil, "file:"+url.PathEscape(path)+parameters); err == nil && pragmas != "" {
		err = db.Exec(pragmas)
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// Serialize returns the file of a database that fill makes in memory.
func Serialize(fill func(*DB) error) ([]byte, error) {
	conn, err := sqlite3.Open(":memory:")
	if err != nil {
		return nil, err
	}
	db := &DB{conn: conn, path: "a new database"}
	defer db.Close()
	if err := fill(db); err != nil {
		return nil, err
	}
	return serdes.Serialize(conn, "main")
}

// Explain names the file in an error of SQLite's, and classes it.
func (db *DB) Explain(err error) error {
	var failure *sqlite3.Error
	var code sqlite3.ErrorCode
	db.failed = db.failed || err != nil
	switch {
	case errors.As(err, &failure) && failure.Unwrap() != nil:
		return fmt.Errorf("%s: %w", db.path, failure.Unwrap())
	case !errors.As(err, &code):
		return err
	}
	if cause, ok := failures.Load(db.path); ok {
		return cause.(error)
	}
	switch code {
	case sqlite3.FULL:
		return fmt.Errorf("%s: %w", db.path, syscall.ENOSPC)
	case sqlite3.CORRUPT, sqlite3.NOTADB, sqlite3.ERROR, sqlite3.CONSTRAINT, sqlite3.TOOBIG, sqlite3.READONLY:
		// Our statements are sound, so they fail only on a wrecked header or schema.
		return db.Damaged(err.Error())
	}
	return fmt.Errorf("%s: %w", db.path, err)
}

// Damaged reports contents that make no sense.
func (db *DB) Damaged(cause string) error {
	return fmt.Errorf("%s: %w: %s", db.path, fault.ErrDamaged, cause)
}

// Exec runs statements that take no arguments.
func (db *DB) Exec(sql string) error { return db.Explain(db.conn.Exec(sql)) }

// Prepare compiles one statement.
func (db *DB) Prepare(sql string) (*Statement, error) {
	statement, _, err := db.conn.Prepare(sql)
	if err != nil {
		return nil, db.Explain(err)
	}
	db.statements = append(db.statements, statement)
	return statement, nil
}

// Run runs a statement whose arguments are bound, and calls row for each result.
func (db *DB) Run(statement *Statement, row func(*Statement) error) error {
	defer statement.Reset() //nolint:errcheck // it repeats the error of the last step
	for statement.Step() {
		if err := row(statement); err != nil {
			return err
		}
	}
	return db.Explain(statement.Err())
}

// Each runs a query whose arguments are texts, and calls row for each result.
func (db *DB) Each(sql string, row func(*Statement) error, arguments ...string) error {
	statement, _, err := db.conn.Prepare(sql)
	if err != nil {
		return db.Explain(err)
	}
	defer statement.Close()
	for i, argument := range arguments {
		if err := statement.BindText(i+1, argument); err != nil {
			return db.Explain(err)
		}
	}
	return db.Run(statement, row)
}

// Close rolls back what is not committed.
func (db *DB) Close() error {
	defer failures.Delete(db.path)
	for _, statement := range db.statements {
		_ = statement.Close() // it repeats the error of the last step
	}
	// What has failed in any way, or is in a transaction, is not used again.
	if !db.failed && db.conn.GetAutocommit() && db.conn.Exec("DETACH file") == nil {
		select {
		case idle <- db.conn:
			return nil
		default:
		}
	}
	return db.Explain(db.conn.Close())
}
