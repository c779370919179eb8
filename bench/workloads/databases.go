package workloads

import (
	"errors"
	"path"

	"github.com/akrylysov/pogreb"
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"go.etcd.io/bbolt"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/fsys"
)

const (
	pogrebName = "pogreb"
	bboltName  = "bbolt"
	pebbleName = "Pebble"
)

// database is a library that stores values by key, set up for speed: each syncs once,
// at the end, and reads without copying where it can.
type database struct {
	name string
	// put makes a database of all the keys, syncs it and closes it.
	put func(e *harness.Env, path string, keys keySet)
	// open opens it until the scope ends.
	open func(e *harness.Env, path string) databaseReader
}

type databaseReader struct {
	get  func(keys keySet, i int, into *tally)
	scan func(into *tally)
}

var databases = []database{
	{seqfs, putSeqfs, openSeqfs},
	{pogrebName, putPogreb, openPogreb},
	{bboltName, putBbolt, openBbolt},
	{pebbleName, putPebble, openPebble},
}

// batchSize is the number of puts in one of bbolt's transactions.
const batchSize = 10_000

func putSeqfs(e *harness.Env, dir string, keys keySet) {
	store := createStore(e, dir, fsys.Options{})
	for i := range keys.count {
		if i%filesPerDirectory == 0 {
			e.Check(store.MkdirAll(path.Dir(keys.path(i)), 0o755))
		}
		e.Check(store.WriteFile(keys.path(i), contents(i, kibFile), 0o644))
	}
	e.Check(store.Sync())
	e.Check(store.Close())
}

func openSeqfs(e *harness.Env, dir string) databaseReader {
	store := readStore(e, dir)
	var buffer []byte
	return databaseReader{
		get: func(keys keySet, i int, into *tally) {
			buffer = harness.Must(store.AppendContents(buffer[:0], keys.path(i)))
			into.add(buffer)
		},
		scan: func(into *tally) {
			e.Check(store.Scan(fsys.DataOrder, func(item fsys.Item) error {
				buffer = harness.Must(item.AppendContents(buffer[:0]))
				into.add(buffer)
				return nil
			}))
		},
	}
}

// pogreb's defaults are its fastest: mapped files, and no syncing in the background.
func putPogreb(e *harness.Env, dir string, keys keySet) {
	db := harness.Must(pogreb.Open(dir, nil))
	defer func() { e.Check(db.Close()) }()
	for i := range keys.count {
		e.Check(db.Put(keys.key(i), contents(i, kibFile)))
	}
	e.Check(db.Sync())
}

func openPogreb(e *harness.Env, dir string) databaseReader {
	db := closeAtEnd(e, harness.Must(pogreb.Open(dir, nil)))
	return databaseReader{
		get: func(keys keySet, i int, into *tally) { into.add(harness.Must(db.Get(keys.key(i)))) },
		scan: func(into *tally) {
			for items := db.Items(); ; {
				_, value, err := items.Next()
				if errors.Is(err, pogreb.ErrIterationDone) {
					return
				}
				e.Check(err)
				into.add(value)
			}
		},
	}
}

var bucketName = []byte("files")

func putBbolt(e *harness.Env, file string, keys keySet) {
	db := harness.Must(bbolt.Open(file, 0o600, &bbolt.Options{
		NoSync: true, NoGrowSync: true, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType,
		InitialMmapSize: 4 * keys.count * kibFile,
		// Three values would leave a quarter of each default page empty.
		PageSize: 32 << 10,
	}))
	defer func() { e.Check(db.Close()) }()
	for first := 0; first < keys.count; first += batchSize {
		e.Check(db.Update(func(tx *bbolt.Tx) error {
			bucket := harness.Must(tx.CreateBucketIfNotExists(bucketName))
			bucket.FillPercent = 1 // the keys ascend
			for i := first; i < min(first+batchSize, keys.count); i++ {
				e.Check(bucket.Put(keys.key(i), contents(i, kibFile)))
			}
			return nil
		}))
	}
	e.Check(db.Sync())
}

func openBbolt(e *harness.Env, file string) databaseReader {
	db := closeAtEnd(e, harness.Must(bbolt.Open(file, 0o600, &bbolt.Options{ReadOnly: true})))
	tx := harness.Must(db.Begin(false))
	e.Cleanup(func() { e.Check(tx.Rollback()) })
	bucket := tx.Bucket(bucketName)
	cursor := bucket.Cursor()
	return databaseReader{
		get: func(keys keySet, i int, into *tally) { into.add(bucket.Get(keys.key(i))) },
		scan: func(into *tally) {
			for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
				into.add(value)
			}
		},
	}
}

// quietPebble drops Pebble's routine messages.
type quietPebble struct{ pebble.Logger }

func (quietPebble) Infof(string, ...any) {}

// fastPebble follows Pebble's own benchmark tool, with no log, no compression of values
// that do not compress, and a cache that holds them all.
func fastPebble() *pebble.Options {
	options := &pebble.Options{
		Logger:                      quietPebble{pebble.DefaultLogger},
		FormatMajorVersion:          pebble.FormatNewest,
		DisableWAL:                  true,
		CacheSize:                   2048 * harness.MiB,
		MemTableSize:                64 * harness.MiB,
		MemTableStopWritesThreshold: 4,
		L0StopWritesThreshold:       1000,
		MaxOpenFiles:                16384,
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	options.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	return options
}

func putPebble(e *harness.Env, dir string, keys keySet) {
	db := harness.Must(pebble.Open(dir, fastPebble()))
	defer func() { e.Check(db.Close()) }()
	// A batch of up to a MiB keeps its buffer when it is reset.
	batch := db.NewBatch()
	for i := range keys.count {
		e.Check(batch.Set(keys.key(i), contents(i, kibFile), nil))
		if batch.Len() > harness.MiB/2 || i == keys.count-1 {
			e.Check(batch.Commit(pebble.NoSync))
			batch.Reset()
		}
	}
	e.Check(db.Flush())
}

func openPebble(e *harness.Env, dir string) databaseReader {
	options := fastPebble()
	options.ReadOnly = true
	db := closeAtEnd(e, harness.Must(pebble.Open(dir, options)))
	return databaseReader{
		get: func(keys keySet, i int, into *tally) {
			value, closer, err := db.Get(keys.key(i))
			e.Check(err)
			into.add(value)
			e.Check(closer.Close())
		},
		scan: func(into *tally) { scanPebble(e, db, into) },
	}
}

func scanPebble(e *harness.Env, db *pebble.DB, into *tally) {
	items := harness.Must(db.NewIter(nil))
	for items.First(); items.Valid(); items.Next() {
		into.add(harness.Must(items.ValueAndErr()))
	}
	e.Check(items.Close())
}
