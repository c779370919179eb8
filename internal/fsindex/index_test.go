package fsindex

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/seqfs/seqfs/internal/frame"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newConfig(t testing.TB) Config {
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, RunsName), 0o700))
	return Config{Dir: dir, Identity: []frame.Variable{{Name: frame.VarFileID, Value: 7}}, SyncLog: func(State) error { return nil }}
}

func everyRun(State) bool { return true }

func openStored(config Config, usable func(State) bool) (*Index, error) {
	manifest, err := ReadManifest(config.Dir)
	if err != nil {
		return nil, err
	}
	return Open(config, manifest, usable)
}

type value struct {
	x, y uint64
	name string
}

type tables [TableCount]map[Key]value

// model is an index beside the maps that it must agree with.
type model struct {
	testing.TB
	*rand.Rand
	config Config
	index  *Index
	guard  sync.Mutex
	state  State
	want   tables
	used   [TableCount][]Key
	seen   [TableCount]map[Key]bool
}

func newModel(t testing.TB, seed uint64) *model {
	m := &model{TB: t, Rand: rand.New(rand.NewPCG(seed, 0)), config: newConfig(t)}
	for table := range TableCount {
		m.want[table], m.seen[table] = map[Key]value{}, map[Key]bool{}
	}
	var err error
	m.index, err = Open(m.config, nil, everyRun)
	must(t, err)
	t.Cleanup(func() { m.index.Close() })
	m.state = m.index.Flushed()
	return m
}

// number has any width, so that blocks have columns of every width.
func (m *model) number() uint64 { return m.Uint64() >> (1 + m.IntN(63)) }

func (m *model) key(table Table) Key {
	used := m.used[table]
	switch choice := m.IntN(8); {
	case choice < 3 && len(used) > 0:
		return used[m.IntN(len(used))]
	case table == Names:
		return Key{m.Uint64(), uint64(m.Uint32())}
	case choice == 3:
		return Key{m.number(), m.number()}
	case choice == 4:
		return Key{5, m.number()}
	}
	return Key{uint64(len(used)), m.Uint64N(3)}
}

func (m *model) change(count int) {
	for range count {
		table := Table(m.IntN(int(TableCount)))
		key, row := m.key(table), value{x: m.number() | 1, y: m.number()}
		isNew := !m.seen[table][key] && m.IntN(2) == 0
		m.used[table], m.seen[table][key] = append(m.used[table], key), true
		switch {
		case m.IntN(4) == 0:
			m.index.Delete(table, key)
			delete(m.want[table], key)
			continue
		case table == Entries:
			row.y, row.name = 0, strings.Repeat(string(rune('a'+m.IntN(26))), 1+m.IntN(255)>>m.IntN(8))
			m.index.PutEntry(key, row.x, []byte(row.name), isNew)
		default:
			m.index.Put(table, Row{key, row.x, row.y}, isNew)
		}
		m.want[table][key] = row
	}
	m.state.Covered, m.state.Records = m.state.Covered+int64(count), m.state.Records+1
}

func (m *model) finish() { must(m, m.index.Finish(m.state, &m.guard)) }

func compareKeys(a, b Key) int { return cmp.Or(cmp.Compare(a.A, b.A), cmp.Compare(a.B, b.B)) }

func get(x *Index, table Table, key Key) (value, error) {
	row, err := x.Get(table, key)
	found := value{x: row.X, y: row.Y}
	if table == Entries && err == nil {
		var name []byte
		row, name, err = x.GetEntry(key)
		found = value{x: row.X, name: string(name)}
	}
	if found.x == 0 {
		found = value{}
	}
	return found, err
}

// compare reads each table whole, in ranges and by key.
func (m *model) compare(x *Index, want tables) error {
	var cursor Cursor
	for table, rows := range want {
		table := Table(table)
		keys := slices.SortedFunc(maps.Keys(rows), compareKeys)
		for from, to, round := (Key{}), MaxKey, 0; round < 4; from, to, round = m.key(table), m.key(table), round+1 {
			at, _ := slices.BinarySearchFunc(keys, from, compareKeys)
			for x.Seek(&cursor, table, from, to); cursor.Next(); at++ {
				got := value{x: cursor.X, y: cursor.Y}
				if table == Entries {
					got.name = string(cursor.Name)
				}
				if at == len(keys) || cursor.Key != keys[at] || got != rows[cursor.Key] || to.Less(cursor.Key) {
					return fmt.Errorf("table %d from %v to %v: unexpected row %v, %v", table, from, to, cursor.Key, got)
				}
			}
			if cursor.Err() != nil {
				return cursor.Err()
			} else if at < len(keys) && !to.Less(keys[at]) {
				return fmt.Errorf("table %d from %v to %v: %v is missing", table, from, to, keys[at])
			}
		}
		for range 300 {
			key := m.key(table)
			if got, err := get(x, table, key); err != nil {
				return err
			} else if got != rows[key] {
				return fmt.Errorf("table %d, key %v: got %v, want %v", table, key, got, rows[key])
			}
		}
	}
	return nil
}

func TestIndexAgreesWithMaps(t *testing.T) {
	m := newModel(t, 1)
	mostRuns := 0
	// Only runs above smallRows stay apart, and so need tombstones.
	for round, count := range []int{1, 500, 4 * smallRows, 30, 3 * smallRows, 2000, 100, 3 * smallRows, 1} {
		m.change(count)
		must(t, m.compare(m.index, m.want))
		must(t, m.index.Flush(m.state, &m.guard))
		m.change(200)
		must(t, m.compare(m.index, m.want))
		if mostRuns = max(mostRuns, len(m.index.runs)); round%3 != 2 {
			continue
		}
		m.finish()
		m.index.Close()
		m.config.InRAM = !m.config.InRAM
		m.config.Eager = m.config.Eager != m.config.InRAM
		var err error
		m.index, err = openStored(m.config, everyRun)
		must(t, err)
		if got := m.index.Flushed(); got != m.state {
			t.Fatalf("reopened at %+v, want %+v", got, m.state)
		}
	}
	m.finish()
	m.index.Tidy(0, &m.guard)
	must(t, errors.Join(m.compare(m.index, m.want), m.index.Verify()))
	files, err := os.ReadDir(filepath.Join(m.config.Dir, RunsName))
	if must(t, err); mostRuns < 3 || len(files) != 1 {
		t.Errorf("there were %d runs at most and %d files in the end, want at least 3 and then 1", mostRuns, len(files))
	}
	for table, rows := range m.want {
		if got := m.index.runs[0].rows[table]; got != int64(len(rows)) {
			t.Errorf("the one run has %d rows in table %d, want %d: no tombstone should be left", got, table, len(rows))
		}
	}
}

func TestOlderRunsShowThePast(t *testing.T) {
	m := newModel(t, 2)
	m.change(3 * smallRows)
	m.finish()
	then, past := m.state, m.want
	for table := range past {
		past[table] = maps.Clone(past[table])
	}
	m.change(1000)
	m.finish()
	old, err := openStored(m.config, func(state State) bool { return state.Covered <= then.Covered })
	must(t, err)
	defer old.Close()
	if must(t, m.compare(old, past)); old.Flushed() != then {
		t.Errorf("opened at %+v, want %+v", old.Flushed(), then)
	}
}

func TestRunWaitsForTheLogToBeSynced(t *testing.T) {
	m := newModel(t, 3)
	failure := errors.New("the log cannot be synced")
	m.index.shelf.config.SyncLog = func(State) error { return failure }
	m.change(100)
	if err := m.index.Finish(m.state, &m.guard); !errors.Is(err, failure) {
		t.Fatalf("got %v, want %v", err, failure)
	}
	if _, err := ReadManifest(m.config.Dir); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("a manifest points at records that are not synced: %v", err)
	}
	must(t, m.compare(m.index, m.want))

	failure = nil
	m.finish()
	stored, err := openStored(m.config, everyRun)
	must(t, err)
	defer stored.Close()
	must(t, m.compare(stored, m.want))
}

func TestDamageToAnyPageIsNoticed(t *testing.T) {
	m := newModel(t, 4)
	m.change(3000)
	m.finish()
	path := m.index.runs[0].file.Path()
	sound, err := os.ReadFile(path)
	must(t, err)
	m.index.Close()
	for at := pageSize; at < len(sound); at += pageSize - 1 {
		damaged := slices.Clone(sound)
		damaged[at] ^= 1
		must(t, os.WriteFile(path, damaged, 0o600))
		x, err := openStored(m.config, everyRun)
		if err == nil {
			if err := m.compare(x, m.want); err != nil && !errors.Is(err, ErrDamaged) {
				t.Errorf("byte %d: %v", at, err)
			}
			err = x.Verify()
			x.Close()
		}
		if !errors.Is(err, ErrDamaged) || !Unusable(err) {
			t.Errorf("byte %d: got %v, want damage", at, err)
		}
	}
}
