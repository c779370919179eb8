package kvseq_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	. "github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/maint"
)

type modelEntry struct {
	pointer    kvseq.Pointer
	key, value string
	deleted    bool
}

func readAll(file *kvseq.File) (all []modelEntry, err error) {
	for entry, err := range file.Entries(kvseq.First) {
		var value []byte
		if err == nil {
			value, err = entry.Value()
		}
		if err != nil {
			return nil, err
		}
		all = append(all, modelEntry{entry.Pointer, string(entry.Key), string(value), entry.Deleted})
	}
	return all, nil
}

func wantSound(path string) error {
	report, err := kvseq.Check(context.Background(), path, maint.Options{Accurate: true})
	if err == nil && report.Damaged() {
		err = fmt.Errorf("check found %+v", report.Findings)
	}
	return err
}

// variant is a representation, with the lengths that it takes.
type variant struct {
	repr     kvseq.Repr
	min, max int
	inPlace  bool
}

var variants = []variant{
	{kvseq.Variable, 0, 700, false}, {kvseq.Short, 0, 255, false}, {kvseq.Fixed(5), 5, 5, false},
	{kvseq.Preallocated(255), 0, 255, true}, {kvseq.Fixed(0), 0, 0, false}, {kvseq.Preallocated(1), 0, 1, true},
}

// script changes a file at random, and keeps a model of it.
type script struct {
	random     *rand.Rand
	key, value variant
	layout     kvseq.Layout
	path       string
	file       *kvseq.File

	entries      []modelEntry
	checkpointed int
	// durable is how many entries a crash must keep, and versions what each may then be.
	durable  int
	versions [][]modelEntry
	// floor is how many entries a rollback after a crash must keep.
	floor int
}

func newScript(key, value variant, seed uint64) *script {
	s := &script{random: rand.New(rand.NewPCG(seed, 1)), key: key, value: value}
	s.layout = kvseq.Layout{Key: key.repr, Value: value.repr, DeleteFlag: true, Align: 1 << (seed % 3 * 3), Increment: 1024}
	return s
}

func (s *script) text(v variant) string {
	return string(Noise(v.min+s.random.IntN(v.max-v.min+1), byte(s.random.Uint32())))
}

func (s *script) open() (err error) {
	s.file, err = kvseq.Open(s.path, kvseq.Options{Write: true, ManualCheckpoint: true})
	return err
}

func (s *script) close() error {
	file := s.file
	if s.file = nil; file == nil {
		return nil
	}
	return file.Close()
}

func (s *script) synced(err error) error {
	if err == nil {
		s.durable, s.versions = len(s.entries), nil
		for _, entry := range s.entries {
			s.versions = append(s.versions, []modelEntry{entry})
		}
	}
	return err
}

// edit allows every version of an entry with the change, and without it.
func (s *script) edit(change func(*modelEntry), do func(kvseq.Pointer) error) error {
	if len(s.entries) == 0 {
		return nil
	}
	i := s.random.IntN(len(s.entries))
	for _, version := range s.versions[i] {
		if change(&version); !slices.Contains(s.versions[i], version) {
			s.versions[i] = append(s.versions[i], version)
		}
	}
	change(&s.entries[i])
	return do(s.entries[i].pointer)
}

const operations = 10

func (s *script) step(operation int) error {
	switch operation {
	case 0:
		return s.synced(s.file.Sync())
	case 1:
		err := s.synced(s.file.Checkpoint())
		if err == nil {
			s.checkpointed, s.floor = len(s.entries), len(s.entries)
		}
		return err
	case 2:
		s.durable, s.entries = min(s.durable, s.checkpointed), s.entries[:s.checkpointed]
		return s.synced(s.file.Rollback())
	case 3:
		return s.edit(func(e *modelEntry) { e.deleted = true }, s.file.Delete)
	case 4:
		if err := s.synced(s.close()); err != nil {
			return err
		}
		return s.open()
	case 5:
		if text := s.text(s.value); s.value.inPlace {
			return s.edit(func(e *modelEntry) { e.value = text }, func(p kvseq.Pointer) error { return s.file.SetValue(p, []byte(text)) })
		}
	case 6:
		if text := s.text(s.key); s.key.inPlace {
			return s.edit(func(e *modelEntry) { e.key = text }, func(p kvseq.Pointer) error { return s.file.SetKey(p, []byte(text)) })
		}
	}
	entry := modelEntry{pointer: s.file.Stats().End, key: s.text(s.key), value: s.text(s.value)}
	s.entries, s.versions = append(s.entries, entry), append(s.versions, []modelEntry{entry})
	pointer, err := s.file.AppendFrom([]byte(entry.key), bytes.NewReader([]byte(entry.value)))
	if err == nil && pointer != entry.pointer {
		return fmt.Errorf("appended at %d, not at the end, %d", pointer, entry.pointer)
	} else if err == nil && operation%2 == 0 {
		return s.file.Flush()
	}
	return err
}

func countsMatch(file *kvseq.File, entries []modelEntry) error {
	live := len(slices.DeleteFunc(slices.Clone(entries), func(e modelEntry) bool { return e.deleted }))
	if stats := file.Stats(); stats.Entries != int64(len(entries)) || stats.Live != int64(live) {
		return fmt.Errorf("stats are %+v with %d entries, %d live", stats, len(entries), live)
	}
	return nil
}

func TestModel(t *testing.T) {
	Property(t, func(t *rapid.T) {
		s := newScript(rapid.SampledFrom(variants).Draw(t, "key"), rapid.SampledFrom(variants).Draw(t, "value"), rapid.Uint64().Draw(t, "seed"))
		s.path = Disk(t).Path("f")
		Must(t, kvseq.Create(s.path, s.layout), s.open())
		reader, err := kvseq.Open(s.path, kvseq.Options{ReadAhead: 1})
		Must(t, err)
		for _, operation := range rapid.SliceOfN(rapid.IntRange(0, operations-1), 10, 60).Draw(t, "operations") {
			Must(t, s.step(operation), countsMatch(s.file, s.entries))
			for _, file := range []*kvseq.File{s.file, reader} {
				Must(t, file.Refresh())
				if got, err := readAll(file); err != nil || !slices.Equal(got, s.entries) {
					t.Fatalf("read %v, %v; want %v", got, err, s.entries)
				}
			}
		}
		Must(t, s.close(), wantSound(s.path), reader.Refresh(), countsMatch(reader, s.entries))
	})
}

func workload(seed uint64) crashdisk.Workload {
	var s *script
	return crashdisk.Workload{
		Setup: func(d *crashdisk.Disk) error {
			s = newScript(variants[seed%4], variants[(seed*3+seed/4)%4], seed)
			return kvseq.Create(d.Path("f"), s.layout)
		},
		Run: func(d *crashdisk.Disk) error {
			s.path = d.Path("f")
			err := s.open()
			for i := 0; i < 24 && err == nil; i++ {
				err = s.step(s.random.IntN(operations))
			}
			if err != nil {
				return errors.Join(err, s.close())
			}
			return s.synced(s.close())
		},
		Verify: func(image *crashdisk.Disk) error { return s.verify(image.Path("f")) },
	}
}

func (s *script) verify(path string) error {
	if err := wantSound(path); err != nil {
		return err
	}
	file, err := kvseq.Open(path, kvseq.Options{Write: true})
	if err != nil {
		return err
	}
	defer file.Close()
	got, err := readAll(file)
	if err != nil || len(got) < s.durable || len(got) > len(s.versions) {
		return fmt.Errorf("read %d entries, want %d to %d: %w", len(got), s.durable, len(s.versions), err)
	}
	for i, entry := range got {
		if !slices.Contains(s.versions[i], entry) {
			return fmt.Errorf("entry %d is %+v, which it never was since the last sync", i, entry)
		}
	}
	if err := errors.Join(file.Sync(), countsMatch(file, got), file.Rollback()); err != nil {
		return err
	}
	kept, err := readAll(file)
	if err != nil || len(kept) < s.floor || !slices.Equal(kept, got[:len(kept)]) {
		return fmt.Errorf("a rollback kept %d entries, want at least %d: %w", len(kept), s.floor, err)
	}
	return countsMatch(file, kept)
}

func TestCrashesAndErrors(t *testing.T) { Survive(t, 4, workload) }

func TestCrashTestHasTeeth(t *testing.T) {
	for skipped := range 2 {
		syncs := 0
		NeedsSyncs(t, workload, func(crashdisk.Step) bool { syncs++; return syncs%2 == skipped })
	}
}

// An old value and a new key that meet at one offset would both pass their checksums.
func TestTornTailNeverJoinsANewEntry(t *testing.T) {
	old, fresh := Noise(2000, 1), Noise(2000, 2)
	Survive(t, 8, func(uint64) crashdisk.Workload {
		add := func(path, key string, value []byte) error {
			file, err := kvseq.Open(path, kvseq.Options{Write: true})
			if err != nil {
				return err
			}
			_, err = file.Append([]byte(key), value)
			return errors.Join(err, file.Close())
		}
		key := string(Noise(500, 3)) // ends the head at a sector's edge
		return crashdisk.Workload{
			Setup: func(d *crashdisk.Disk) error {
				Must(t, kvseq.Create(d.Path("f"), kvseq.Layout{}))
				header := Read(t, d.Path("f"))
				Must(t, add(d.Path("f"), "o"+key[2:], old))
				Write(t, d.Path("f"), slices.Concat(header, make([]byte, 512), Read(t, d.Path("f"))[kvseq.First+512:]))
				return nil
			},
			Run: func(d *crashdisk.Disk) error { return add(d.Path("f"), "n"+key[2:], fresh) },
			Verify: func(image *crashdisk.Disk) error {
				got, err := readAll(open(t, image.Path("f"), kvseq.Options{}))
				if len(got) > 0 && got[0].value != string(fresh) {
					return errors.New("the new key has the old value")
				}
				return err
			},
		}
	})
}

func TestCreateIsWholeOrAbsent(t *testing.T) {
	Survive(t, 1, func(uint64) crashdisk.Workload {
		var promised bool
		return crashdisk.Workload{
			Setup: func(*crashdisk.Disk) error { promised = false; return nil },
			Run: func(d *crashdisk.Disk) error {
				err := kvseq.Create(d.Path("f"), kvseq.Layout{})
				promised = err == nil
				return err
			},
			Verify: func(image *crashdisk.Disk) error {
				if err := wantSound(image.Path("f")); promised || !errors.Is(err, fs.ErrNotExist) {
					return err
				}
				return nil
			},
		}
	})
}
