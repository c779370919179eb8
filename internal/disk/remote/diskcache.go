package remote

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

const cacheSuffix = ".blocks"

// diskCache keeps each object as a sparse file with the fetched blocks in their
// places. A block is there if its checksum holds, so processes share the directory
// without locks, and neither a crash nor damage can do more than cost a fetch.
// A nil cache keeps nothing.
type diskCache struct {
	dir   string
	limit int64
	warn  func(error)

	mu sync.Mutex
	// room is what may be written before the directory is measured again.
	room   int64
	warned bool
}

func openDiskCache(options Options) (*diskCache, error) {
	if options.CacheSize < 0 {
		return nil, nil
	}
	dir, err := options.CacheDir, error(nil)
	if dir == "" {
		dir, err = os.UserCacheDir()
		dir = filepath.Join(dir, "seqfs")
	}
	if err == nil {
		dir, err = filepath.Abs(dir)
	}
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		err = fmt.Errorf("no cache on disk: %w; choose a directory with --cache-dir", err)
		if options.CacheDir != "" {
			return nil, err
		}
		options.warn(err)
		return nil, nil
	}
	return &diskCache{dir: dir, limit: cmp.Or(options.CacheSize, DefaultCacheSize), warn: options.warn}, nil
}

func (c *diskCache) path(o object) string {
	return filepath.Join(c.dir, hex.EncodeToString(o.hash[:])+cacheSuffix)
}

// load returns a block's payload, in buffer, or nil.
func (c *diskCache) load(o object, index int64, buffer *[sealedSize]byte) []byte {
	if c == nil {
		return nil
	}
	file, err := os.Open(c.path(o))
	if err != nil {
		return nil
	}
	defer file.Close()
	sealed := buffer[:o.blockLength(index)+sumSize]
	if _, err := file.ReadAt(sealed, index*sealedSize); err != nil || !o.sound(index, sealed) {
		return nil
	}
	if info, err := file.Stat(); err == nil && time.Since(info.ModTime()) > time.Minute {
		_ = os.Chtimes(file.Name(), time.Time{}, time.Now()) // at worst it is evicted early
	}
	return sealed[:len(sealed)-sumSize]
}

// likely tells which blocks of a range have a checksum in the cache, without verifying them.
func (c *diskCache) likely(o object, first, last int64) (present [objectBlocks]bool) {
	if c == nil {
		return present
	}
	file, err := os.Open(c.path(o))
	if err != nil {
		return present
	}
	defer file.Close()
	for index := first; index <= last; index++ {
		var sum [sumSize]byte
		_, err := file.ReadAt(sum[:], index*sealedSize+o.blockLength(index))
		present[index] = err == nil && sum != [sumSize]byte{}
	}
	return present
}

func (c *diskCache) store(o object, index int64, sealed []byte) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	cost := int64(len(sealed)) + 2*4096 // it may touch a page of the disk at each end
	if cost > c.limit {
		return
	}
	if c.room < cost {
		c.makeRoom(cost)
	}
	c.room -= cost
	file, err := os.OpenFile(c.path(o), os.O_WRONLY|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err == nil {
		_, err = file.WriteAt(sealed, index*sealedSize)
		file.Close()
	}
	if err != nil && !c.warned {
		c.warned = true
		c.warn(fmt.Errorf("reading on without the cache: %w; make room, or choose another --cache-dir", err))
	}
}

// makeRoom removes the objects least lately used until a sixteenth of the limit is
// free. Taking no more than that at a time lets other processes' writes be seen.
func (c *diskCache) makeRoom(least int64) {
	type cached struct {
		name string
		size int64
		used time.Time
	}
	_ = os.MkdirAll(c.dir, 0o700) // someone may have cleared it; store reports a failure
	entries, _ := os.ReadDir(c.dir)
	var found []cached
	var total int64
	for _, entry := range entries {
		hash, ours := strings.CutSuffix(entry.Name(), cacheSuffix)
		if info, err := entry.Info(); err == nil && ours && len(hash) == 2*len(digest{}) {
			size := info.Sys().(*syscall.Stat_t).Blocks * 512
			found, total = append(found, cached{entry.Name(), size, info.ModTime()}), total+size
		}
	}
	slices.SortFunc(found, func(a, b cached) int { return a.used.Compare(b.used) })
	c.room = max(c.limit/16, least)
	for _, oldest := range found {
		if total+c.room <= c.limit {
			break
		}
		_ = os.Remove(filepath.Join(c.dir, oldest.name)) // another process may have been first
		total -= oldest.size
	}
}
