package hindex_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"

	"github.com/seqfs/seqfs/hindex"
	. "github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/kvseq"
)

const indexKeys = 8

// pair is a kvseq "kv" and its index "hx", open for writing.
type pair struct {
	dir   string
	data  *kvseq.File
	index *hindex.Index
}

func createPair(dir string, layout hindex.Layout) (*pair, error) {
	if err := kvseq.Create(dir+"/kv", kvseq.Layout{Key: kvseq.Preallocated(8), DeleteFlag: true}); err != nil {
		return nil, err
	}
	data, err := kvseq.Open(dir+"/kv", kvseq.Options{})
	if err == nil {
		err = errors.Join(hindex.Build(context.Background(), dir+"/hx", data, layout, nil), data.Close())
	}
	if err != nil {
		return nil, err
	}
	return openPair(dir)
}

func openPair(dir string) (p *pair, err error) {
	p = &pair{dir: dir}
	if p.data, err = kvseq.Open(dir+"/kv", kvseq.Options{Write: true, ManualCheckpoint: true}); err != nil {
		return nil, err
	}
	if p.index, err = hindex.OpenIndex(dir+"/hx", p.data, hindex.Options{Write: true}); err != nil {
		return nil, errors.Join(err, p.data.Close())
	}
	return p, nil
}

func (p *pair) close() error { return errors.Join(p.index.Close(), p.data.Close()) }

const indexOperations = 10

func (p *pair) step(operation, number int) (err error) {
	key := fmt.Append(nil, number)
	switch operation {
	case 0:
		return p.index.Update(context.Background())
	case 1:
		if err := p.data.Checkpoint(); err != nil {
			return err
		}
		return p.index.Update(context.Background())
	case 2:
		return p.data.Rollback()
	case 3:
		return p.index.Delete(key)
	case 4:
		if entry, err := p.data.Find(key); err == nil {
			return p.data.Delete(entry.Pointer)
		} else if !errors.Is(err, kvseq.ErrNotFound) {
			return err
		}
	case 5:
		return p.data.Checkpoint()
	}
	_, err = p.data.Append(key, nil)
	return err
}

// agrees compares the index with a search through all entries.
func (p *pair) agrees() error {
	for number := range indexKeys {
		key := fmt.Append(nil, number)
		got, err := p.index.Find(key)
		want, wantErr := p.data.Find(key)
		if got.Pointer != want.Pointer || (err == nil) != (wantErr == nil) || err != nil && !errors.Is(err, hindex.ErrNotFound) {
			return fmt.Errorf("key %s is at %d, not %d: %w", key, want.Pointer, got.Pointer, errors.Join(err, wantErr))
		}
	}
	return nil
}

func TestIndexAgreesWithItsKvseq(t *testing.T) {
	Property(t, func(t *rapid.T) {
		p, err := createPair(Disk(t).Root(), hindex.Layout{Cells: indexKeys, StoreHashes: rapid.Bool().Draw(t, "hashes")})
		Must(t, err)
		for range 50 {
			Must(t, p.step(rapid.IntRange(0, indexOperations-1).Draw(t, "operation"), rapid.IntRange(0, indexKeys-1).Draw(t, "key")), p.agrees())
		}
		Must(t, p.step(1, 0))
		listed, want := map[string]bool{}, map[string]bool{}
		for entry, err := range p.index.Entries() {
			Must(t, err)
			listed[string(entry.Key)] = true
		}
		for number := range indexKeys {
			if entry, err := p.data.Find(fmt.Append(nil, number)); err == nil {
				want[string(entry.Key)] = true
			}
		}
		if Must(t, p.close()); !maps.Equal(listed, want) {
			t.Errorf("the index lists %v, want %v", listed, want)
		}
	})
}

func indexWorkload(seed uint64) crashdisk.Workload {
	return crashdisk.Workload{
		Setup: func(d *crashdisk.Disk) error {
			p, err := createPair(d.Root(), hindex.Layout{Cells: 100, StoreHashes: seed%2 == 0})
			if err != nil {
				return err
			}
			return p.close()
		},
		Run: func(d *crashdisk.Disk) error {
			p, err := openPair(d.Root())
			if err != nil {
				return err
			}
			random := rand.New(rand.NewPCG(seed, 0))
			for i := 0; i < 20 && err == nil; i++ {
				err = p.step(random.IntN(indexOperations), random.IntN(3))
			}
			if err = errors.Join(err, p.index.Close()); err == nil {
				err = hindex.Build(context.Background(), d.Path("hx"), p.data, hindex.Layout{Cells: 50}, nil)
			}
			return errors.Join(err, p.data.Close())
		},
		Verify: func(image *crashdisk.Disk) error {
			p, err := openPair(image.Root())
			if err != nil {
				return err
			}
			return errors.Join(p.agrees(), p.step(1, 0), p.agrees(), p.close())
		},
	}
}

func TestIndexCrashesAndErrors(t *testing.T) { Survive(t, 3, indexWorkload) }

func TestIndexCrashTestHasTeeth(t *testing.T) {
	NeedsSyncs(t, indexWorkload, func(step crashdisk.Step) bool { return step.Path == "kv" })
}

func TestFullIndexStaysRight(t *testing.T) {
	p, err := createPair(Disk(t).Root(), hindex.Layout{Cells: 3})
	Must(t, err)
	for number := range indexKeys {
		Must(t, p.step(indexOperations, number))
	}
	Want(t, p.step(1, 0), hindex.ErrFull)
	Must(t, p.agrees(), p.index.Close())
	Want(t, hindex.Build(context.Background(), p.dir+"/hx", p.data, hindex.Layout{Cells: 4}, nil), hindex.ErrFull)
	if names, _ := disk.ReadDir(p.dir); len(names) != 2 {
		t.Errorf("the failed build left %v", names)
	}
}

func TestStaleIndexIsRefused(t *testing.T) {
	p, err := createPair(Disk(t).Root(), hindex.Layout{})
	other, otherErr := createPair(Disk(t).Root(), hindex.Layout{})
	Must(t, err, otherErr)
	_, err = hindex.OpenIndex(p.dir+"/hx", other.data, hindex.Options{})
	Want(t, err, hindex.ErrStale)
	Must(t, p.step(indexOperations, 1), p.step(1, 0), p.data.SetKey(kvseq.First, []byte("2")))
	_, err = p.index.Find([]byte("2"))
	Want(t, err, hindex.ErrStale)

	Must(t, p.close())
	_, err = hindex.Open(p.dir+"/hx", hindex.Options{Write: true})
	Want(t, err, fs.ErrPermission)
	Want(t, hindex.Build(context.Background(), p.dir+"/kv", other.data, hindex.Layout{}, nil), fs.ErrExist)
}

func TestReaderFollowsCellsPastWhatItHasSeen(t *testing.T) {
	p, err := createPair(t.TempDir(), hindex.Layout{})
	Must(t, err)
	defer p.close()
	reader := &pair{}
	reader.data, err = kvseq.Open(p.dir+"/kv", kvseq.Options{})
	Must(t, err)
	reader.index, err = hindex.OpenIndex(p.dir+"/hx", reader.data, hindex.Options{})
	Must(t, err, p.step(indexOperations, 0), p.step(1, 0))
	_, err = reader.index.Find([]byte("0"))
	Must(t, err, reader.close())
}

func TestMoreRecentKeysThanAreRemembered(t *testing.T) {
	p, err := createPair(Disk(t).Root(), hindex.Layout{})
	Must(t, err)
	for number := range 70000 {
		Must(t, p.step(indexOperations, number))
	}
	Must(t, p.step(indexOperations, 3), p.agrees())
}
