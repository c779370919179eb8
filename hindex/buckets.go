package hindex

import (
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// After the superblock come buckets: 504 bytes of cells and a checksum. A bucket is
// one disk sector, which a crash leaves old or new but never torn. A cell is a
// big-endian word (free, vacated, or a value plus 2), then the key's hash if hashes
// are stored.
const (
	bucketSize = 512
	sumAt      = bucketSize - frame.SumSize
	wordSize   = 8

	free       = 0
	vacated    = 1 // look-ups go on past it
	firstValue = 2

	// runBuckets is how many buckets are read or written at once.
	runBuckets = 2048
)

func (l Layout) cellSize() int64 {
	if l.StoreHashes {
		return 2 * wordSize
	}
	return wordSize
}

func (l Layout) cellsPerBucket() int64 { return sumAt / l.cellSize() }
func (l Layout) buckets() int64        { return (l.Cells + l.cellsPerBucket() - 1) / l.cellsPerBucket() }
func (l Layout) fileSize() int64       { return offsetOf(l.buckets()) }

func offsetOf(bucket int64) int64 { return superblock.Size + bucket*bucketSize }

// buckets is where a table's bytes are: in a file, in RAM, or in both.
type buckets struct {
	container.Source
	file    disk.File
	mapping disk.Mapping
	ram     []byte       // verified when read, and sealed only when written
	release func() error // frees ram, unless nil
	dirty   []bool       // which runs of ram the file lacks
	noCache bool
}

func seal(id frame.FileID, run []byte, first int64) {
	for bucket := range slices.Chunk(run, bucketSize) {
		binary.BigEndian.PutUint64(bucket[sumAt:], id.Sum(bucket[:sumAt], offsetOf(first)))
		first++
	}
}

func (b *buckets) sound(bucket []byte, n int64) bool {
	return binary.BigEndian.Uint64(bucket[sumAt:]) == b.ID.Sum(bucket[:sumAt], offsetOf(n))
}

// writeEmpty seals empty buckets too, so that a zeroed block cannot pass for one.
func writeEmpty(file disk.File, header *superblock.Block) error {
	t := newTable(header, file.Path(), Options{})
	if space, err := disk.SpaceAt(file.Path()); err == nil && space.Total > 0 && space.Free < t.layout.fileSize() {
		return &fs.PathError{Op: "reserve space in", Path: file.Path(), Err: syscall.ENOSPC} // without filling the disk to find out
	} else if err := file.Reserve(0, t.layout.fileSize()); err != nil {
		return err
	}
	run := make([]byte, min(runBuckets, t.layout.buckets())*bucketSize)
	for first := int64(0); first < t.layout.buckets(); first += runBuckets {
		run = run[:min(runBuckets, t.layout.buckets()-first)*bucketSize]
		seal(t.buckets.ID, run, first)
		if _, err := file.WriteAt(run, offsetOf(first)); err != nil {
			return err
		}
	}
	return container.Bytes(header.Bytes())(file)
}

func (b *buckets) attach(file disk.File, layout Layout, options Options) error {
	b.file, b.File, b.noCache = file, file, options.NoCache
	if options.NoCache {
		b.File = container.Uncached{File: file}
	}
	if options.InRAM {
		return b.load(layout.buckets(), options.evictable)
	}
	file.Advise(0, 0, disk.Random)
	if !options.NoCache {
		b.mapping, _ = file.Map(layout.fileSize()) // without it, each bucket is read
	}
	return nil
}

func (b *buckets) load(count int64, evictable bool) (err error) {
	// A file that was merely extended is refused before its size is believed.
	if _, err := b.read(count-1, make([]byte, bucketSize)); err != nil {
		return err
	}
	var ram []byte
	if !evictable {
		ram = make([]byte, count*bucketSize)
	} else if ram, b.release, err = container.Scratch(count * bucketSize); err != nil {
		return err
	}
	if _, err = b.File.ReadAt(ram, offsetOf(0)); errors.Is(err, io.EOF) {
		err = nil
	}
	for n := int64(0); n < count && err == nil; n++ {
		if bucket := ram[n*bucketSize:][:bucketSize]; !b.sound(bucket, n) {
			_, err = b.read(n, bucket)
		}
	}
	if err != nil && b.release != nil {
		err = errors.Join(err, b.release())
	}
	b.ram, b.dirty = ram, make([]bool, (count+runBuckets-1)/runBuckets)
	return err
}

// read returns a verified bucket, which is scratch unless the table is in RAM.
func (b *buckets) read(n int64, scratch []byte) ([]byte, error) {
	if b.ram != nil {
		return b.ram[n*bucketSize:][:bucketSize], nil
	}
	// A writer in another process may be halfway through the bucket.
	for pause := 50 * time.Microsecond; ; pause *= 2 {
		if err := b.fetch(n, scratch); err != nil || b.sound(scratch, n) {
			return scratch, err
		}
		writing, _ := b.file.Locked(container.WriterSlot)
		if pause > time.Second/4 || !writing && pause > 50*time.Microsecond {
			return nil, b.Damage(offsetOf(n), "the cells fail their checksum")
		} else if writing {
			time.Sleep(pause)
		}
	}
}

func (b *buckets) fetch(n int64, into []byte) (err error) {
	if b.mapping != nil {
		defer disk.CatchFault(debug.SetPanicOnFault(true), b.Path, &err)
		copy(into, b.mapping.Bytes()[offsetOf(n):])
		return nil
	}
	got, err := b.File.ReadAt(into, offsetOf(n))
	if got == len(into) {
		return nil
	} else if errors.Is(err, io.EOF) {
		return b.Damage(offsetOf(n), "the file is cut short")
	}
	return err
}

// write stores a bucket that read returned and the caller changed.
func (b *buckets) write(n int64, bucket []byte) error {
	if b.file == nil {
		return nil
	} else if b.ram != nil {
		b.dirty[n/runBuckets] = true
		return nil
	}
	seal(b.ID, bucket, n)
	_, err := b.file.WriteAt(bucket, offsetOf(n))
	return err
}

func (b *buckets) commit(header *superblock.Block) error {
	for i, dirty := range b.dirty {
		if !dirty {
			continue
		}
		first := int64(i) * runBuckets
		run := b.ram[first*bucketSize : min((first+runBuckets)*bucketSize, int64(len(b.ram)))]
		seal(b.ID, run, first)
		if _, err := b.file.WriteAt(run, offsetOf(first)); err != nil {
			return err
		}
		b.dirty[i] = false
	}
	err := container.Commit(b.file, header)
	if b.noCache {
		b.file.Advise(0, 0, disk.DontNeed)
	}
	return err
}

func (b *buckets) close() (err error) {
	if b.mapping != nil {
		err = b.mapping.Close()
	}
	if b.release != nil {
		err = errors.Join(err, b.release())
	}
	if b.file != nil {
		err = errors.Join(err, b.file.Close())
	}
	b.ram, b.mapping = nil, nil
	return err
}
