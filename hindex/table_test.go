package hindex_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/seqfs/seqfs/hindex"
	. "github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

// In these tests a key is one byte, which is also the lowest of its value.
func keyOf(value int64) ([]byte, error) { return []byte{byte(value)}, nil }

func openTable(t Failer, path string, options hindex.Options) *hindex.Table {
	t.Helper()
	table, err := hindex.Open(path, options)
	Must(t, err)
	t.Cleanup(func() { table.Close() })
	return table
}

// contents looks every key up, and makes sure that a listing agrees.
func contents(table *hindex.Table) (map[byte]int64, error) {
	found := map[byte]int64{}
	for key := range 256 {
		if value, ok, err := table.Get([]byte{byte(key)}); err != nil {
			return nil, err
		} else if ok {
			found[byte(key)] = value
		}
	}
	var listed []int64
	for value, err := range table.Values() {
		if err != nil {
			return nil, err
		}
		listed = append(listed, value)
	}
	if slices.Sort(listed); !slices.Equal(listed, slices.Sorted(maps.Values(found))) {
		return nil, fmt.Errorf("listed %v, but found %v", listed, found)
	}
	return found, nil
}

func TestModel(t *testing.T) {
	Property(t, func(t *rapid.T) {
		layout := hindex.Layout{Cells: rapid.SampledFrom([]int64{1, 2, 31, 32, 64, 100}).Draw(t, "cells"), StoreHashes: rapid.Bool().Draw(t, "hashes")}
		d := crashdisk.New(crashdisk.Options{Map: rapid.Bool().Draw(t, "map")})
		t.Cleanup(d.Close)
		Must(t, hindex.Create(d.Path("t"), layout))
		model, random := map[byte]int64{}, rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		for _, mode := range rapid.SliceOfN(rapid.IntRange(0, 7), 1, 5).Draw(t, "sessions") {
			options := hindex.Options{Write: true, InRAM: mode&1 != 0, NoCache: mode&2 != 0}
			if mode&4 != 0 || !layout.StoreHashes {
				options.KeyOf = keyOf
			}
			table := openTable(t, d.Path("t"), options)
			for range 200 {
				key := byte(random.Int64N(2 * layout.Cells))
				_, had := model[key]
				if value := random.Int64()&^255 | int64(key); random.IntN(3) == 0 {
					if found, err := table.Delete([]byte{key}); found != had || err != nil {
						t.Fatalf("Delete = %t, %v; want %t", found, err, had)
					}
					delete(model, key)
				} else if err := table.Put([]byte{key}, value); !had && int64(len(model)) == layout.Cells {
					Want(t, err, hindex.ErrFull)
				} else {
					Must(t, err)
					model[key] = value
				}
			}
			if got, err := contents(table); err != nil || !maps.Equal(got, model) || table.Len() != int64(len(model)) {
				t.Fatalf("%d keys: %v, %v; want %v", table.Len(), got, err, model)
			}
			Must(t, table.Close())
		}
	})
}

const absent = -1

// tableWorkload works on a crowded table, whose runs of cells cross buckets.
func tableWorkload(seed uint64) crashdisk.Workload {
	var versions map[byte][]int64 // since the last sync, the latest last
	options := hindex.Options{Write: true, InRAM: seed%4 == 3, KeyOf: keyOf}
	if seed%4 == 2 {
		options.KeyOf = nil
	}
	const keys = 90
	return crashdisk.Workload{
		Setup: func(d *crashdisk.Disk) error {
			versions = map[byte][]int64{}
			if err := hindex.Create(d.Path("t"), hindex.Layout{Cells: keys + 4, StoreHashes: seed%4 != 0}); err != nil {
				return err
			}
			table, err := hindex.Open(d.Path("t"), options)
			for key := byte(0); key < keys && err == nil; key++ {
				if versions[key] = []int64{absent}; key%4 != 0 {
					versions[key][0], err = int64(key), table.Put([]byte{key}, int64(key))
				}
			}
			return errors.Join(err, table.Close())
		},
		Run: func(d *crashdisk.Disk) error {
			table, err := hindex.Open(d.Path("t"), options)
			if err != nil {
				return err
			}
			random := rand.New(rand.NewPCG(seed, 0))
			for i := int64(1); i <= 40 && err == nil; i++ {
				key := byte(random.IntN(20))
				if i%20 == 0 {
					if err = table.Sync(); err == nil {
						for key, values := range versions {
							versions[key] = values[len(values)-1:]
						}
					}
				} else if random.IntN(3) == 0 {
					versions[key] = append(versions[key], absent)
					_, err = table.Delete([]byte{key})
				} else {
					versions[key] = append(versions[key], i<<8|int64(key))
					err = table.Put([]byte{key}, i<<8|int64(key))
				}
			}
			return errors.Join(err, table.Close())
		},
		Verify: func(image *crashdisk.Disk) error {
			table, err := hindex.Open(image.Path("t"), options)
			if err != nil {
				return err
			}
			defer table.Close()
			got, err := contents(table)
			if err != nil {
				return err
			}
			for key, allowed := range versions {
				value, found := got[key]
				if !found {
					value = absent
				}
				if !slices.Contains(allowed, value) {
					return fmt.Errorf("key %d has %d, want one of %v", key, value, allowed)
				}
			}
			// A cell that the crash left over would show once its key is deleted.
			for key := range byte(keys) {
				_, err = table.Delete([]byte{key})
				if err != nil {
					return err
				}
			}
			if got, err = contents(table); len(got) > 0 || table.Len() != 0 {
				return fmt.Errorf("%d keys are left after deleting all: %v", table.Len(), got)
			}
			return err
		},
	}
}

func TestTableCrashesAndErrors(t *testing.T) { Survive(t, 4, tableWorkload) }

func TestTableCrashTestHasTeeth(t *testing.T) {
	NeedsSyncs(t, tableWorkload, func(step crashdisk.Step) bool { return step.N > 10 })
}

func TestFlipEveryByte(t *testing.T) {
	for _, hashes := range []bool{false, true} {
		path := Disk(t).Path("t")
		Must(t, hindex.Create(path, hindex.Layout{Cells: 64, StoreHashes: hashes}))
		table := openTable(t, path, hindex.Options{Write: true, KeyOf: keyOf})
		for key := range byte(20) {
			Must(t, table.Put([]byte{key}, int64(key)))
		}
		want, err := contents(table)
		Must(t, err, table.Close())
		FlipEach(t, path, func(offset int64) error {
			var got map[byte]int64
			table, err := hindex.Open(path, hindex.Options{KeyOf: keyOf, InRAM: offset%2 == 0})
			if err == nil {
				defer table.Close()
				got, err = contents(table)
			}
			if offset < superblock.Size && maps.Equal(got, want) || offset >= superblock.Size && errors.Is(err, tree.ErrDamaged) {
				return nil
			}
			return fmt.Errorf("read %v, %w", got, err)
		})
	}
}

func TestZeroedAndTruncatedTablesAreDamaged(t *testing.T) {
	path := t.TempDir() + "/t"
	Must(t, hindex.Create(path, hindex.Layout{Cells: 1, StoreHashes: true}))
	mapped := openTable(t, path, hindex.Options{})
	Write(t, path, append(Read(t, path)[:superblock.Size], make([]byte, 512)...))
	_, _, err := mapped.Get(nil)
	Want(t, err, tree.ErrDamaged)
	Must(t, os.Truncate(path, superblock.Size))
	_, _, err = mapped.Get(nil)
	Want(t, err, syscall.EIO)
	_, err = hindex.Open(path, hindex.Options{})
	Want(t, err, tree.ErrDamaged)
}

func TestTableRefusals(t *testing.T) {
	d := Disk(t)
	Want(t, hindex.Create(d.Path("t"), hindex.Layout{}), fs.ErrInvalid)
	Want(t, hindex.Create(d.Path("t"), hindex.Layout{Cells: 1 << 40}), syscall.ENOSPC)
	Must(t, hindex.Create(d.Path("t"), hindex.Layout{Cells: 9}))
	Want(t, openTable(t, d.Path("t"), hindex.Options{}).Put(nil, 1), fs.ErrPermission)
	table := openTable(t, d.Path("t"), hindex.Options{Write: true})
	Want(t, table.Put(nil, 1), errors.ErrUnsupported)
	Want(t, table.Put(nil, -1), fs.ErrInvalid)
	_, err := hindex.Open(d.Path("t"), hindex.Options{Write: true})
	Want(t, err, tree.ErrInUse)
	Write(t, d.Path("newer"), superblock.New(superblock.Hindex, 2).Bytes())
	_, err = hindex.Open(d.Path("newer"), hindex.Options{})
	Want(t, err, tree.ErrNewer)
}

func TestEachTableHasItsOwnOrder(t *testing.T) {
	var orders [2][]int64
	for i := range orders {
		table, err := hindex.New(hindex.Layout{Cells: 1000, StoreHashes: true}, nil)
		Must(t, err)
		for key := range byte(100) {
			Must(t, table.Put([]byte{key}, math.MaxInt64-int64(key)))
		}
		for value, err := range table.Values() {
			Must(t, err)
			orders[i] = append(orders[i], value)
		}
	}
	if slices.Equal(orders[0], orders[1]) || slices.Max(orders[0]) != math.MaxInt64 {
		t.Errorf("the tables list %v and %v", orders[0], orders[1])
	}
}

func TestLargeTemporaryTableStaysOutOfTheHeap(t *testing.T) {
	scratch, layout := t.TempDir(), hindex.Layout{Cells: 2 << 20, StoreHashes: true}
	t.Setenv("TMPDIR", scratch)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	table, err := hindex.New(layout, nil)
	Must(t, err)
	Must(t, table.Put([]byte("k"), 5))
	runtime.ReadMemStats(&after)
	value, _, err := table.Get([]byte("k"))
	if left, _ := os.ReadDir(scratch); value != 5 || len(left) > 0 || after.TotalAlloc-before.TotalAlloc > 1<<20 {
		t.Errorf("read %d, having allocated %d bytes and left %v", value, after.TotalAlloc-before.TotalAlloc, left)
	}
	Must(t, err, table.Close())
	t.Setenv("TMPDIR", scratch+"/missing")
	_, err = hindex.New(layout, nil)
	Want(t, err, fs.ErrNotExist)
}

func TestReadersBesideAWriter(t *testing.T) {
	path := t.TempDir() + "/t"
	Must(t, hindex.Create(path, hindex.Layout{Cells: 40, StoreHashes: true}))
	writer := openTable(t, path, hindex.Options{Write: true})
	Must(t, writer.Put([]byte("steady"), 7))
	var group sync.WaitGroup
	for w, table := range []*hindex.Table{writer, openTable(t, path, hindex.Options{}), openTable(t, path, hindex.Options{NoCache: true})} {
		group.Go(func() {
			for i := range 2000 {
				key := []byte{byte(w), byte(i % 10)}
				_, deleteErr := writer.Delete(key)
				value, _, err := table.Get([]byte("steady"))
				if err = errors.Join(err, deleteErr, writer.Put(key, int64(i))); err != nil || value != 7 {
					t.Errorf("read %d, %v", value, err)
					return
				}
			}
		})
	}
	group.Wait()
}

func FuzzOpen(f *testing.F) {
	f.Add([]byte{0, 0, 0, 0, 0, 0, 0, 9}, int64(5), int64(1), int64(1))
	f.Add(slices.Repeat([]byte{0xFF}, 504), int64(31), int64(2), int64(1))
	f.Add([]byte{}, int64(math.MaxInt64), int64(3), int64(0))
	f.Fuzz(func(t *testing.T, cells []byte, count, words, dirty int64) {
		header, path := superblock.New(superblock.Hindex, 1), Disk(t).Path("t")
		Must(t, header.Set("HTSIZE", count), header.Set("CELLSZ", words), header.Set("DIRTY", dirty), header.Set("HTALGO", 1))
		bucket := make([]byte, 504)
		copy(bucket, cells)
		Write(t, path, binary.BigEndian.AppendUint64(append(header.Bytes(), bucket...), frame.FileID(0).Sum(bucket, superblock.Size)))
		table, err := hindex.Open(path, hindex.Options{Write: true, KeyOf: keyOf, InRAM: dirty%2 == 0})
		if err != nil {
			Want(t, err, tree.ErrDamaged)
			return
		}
		defer table.Close()
		for _, err := range table.Values() {
			Must(t, err)
		}
		if err := table.Put([]byte{1}, 257); err != nil {
			Want(t, err, hindex.ErrFull)
		} else if value, _, err := table.Get([]byte{1}); value != 257 {
			t.Errorf("read back %d, %v", value, err)
		}
	})
}
