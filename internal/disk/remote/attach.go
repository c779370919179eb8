package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
)

// IsURL reports whether location is a URL and so not a local path.
func IsURL(location string) bool { return bucket.IsURL(location) }

// Is reports whether location is a URL or a directory that was pushed to.
func Is(location string) bool {
	if IsURL(location) {
		return true
	}
	if location == "" {
		return false
	} else if _, err := os.Stat(filepath.Join(location, headKey)); err == nil {
		return true
	}
	// One that has lost its head is told by its history.
	past, _ := os.ReadDir(filepath.Join(location, historyPrefix)) // mostly there is none
	if !slices.ContainsFunc(past, func(entry os.DirEntry) bool {
		_, ok := historyOf(historyPrefix + entry.Name())
		return ok
	}) {
		return false
	}
	_, err := os.Stat(filepath.Join(location, objectPrefix))
	return err == nil
}

// Attach shows the store pushed to location, or the plain object there, read-only
// at path in package disk. It follows new pushes until ctx ends or detach is called.
func Attach(ctx context.Context, location string, options Options) (storePath string, detach func(), err error) {
	s, err := openSource(ctx, location, options)
	if err != nil {
		return "", nil, err
	}
	unroute := disk.Attach(s.root, s)
	storePath = s.root
	if !s.plain {
		storePath = path.Join(s.root, s.view.Load().Main)
	}
	return storePath, sync.OnceFunc(func() { unroute(); s.close() }), nil
}

// source is a destination open for reading.
type source struct {
	ctx     context.Context
	cancel  context.CancelFunc
	options Options
	blocks  *blockReader
	pages   *pageCache
	root    string
	// plain is set if root is a user's own object and not a pushed store.
	plain bool
	view  atomic.Pointer[view]

	refreshing sync.Mutex
	polling    sync.WaitGroup
}

func openSource(ctx context.Context, location string, options Options) (*source, error) {
	from, err := options.open(location)
	if err != nil {
		return nil, err
	}
	s := &source{options: options, blocks: newBlockReader(from, nil), root: filepath.Clean(from.Location())}
	s.pages = newPageCache(s.blocks)
	s.ctx, s.cancel = context.WithCancel(ctx)
	if err = s.refresh(); errors.Is(err, bucket.ErrMissing) {
		s.plain = true
		err = nothingPushed(ctx, from, s.refresh())
	}
	if err == nil {
		s.blocks.disk, err = openDiskCache(options)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	s.polling.Go(s.poll)
	return s, nil
}

func (s *source) close() {
	s.cancel()
	s.polling.Wait()
	s.blocks.close()
	s.blocks.bucket.Close()
}

func (s *source) poll() {
	failing := false
	for bucket.Sleep(s.ctx, cmp.Or(s.options.Poll, DefaultPoll)) == nil {
		err := s.refresh()
		if err != nil && !failing && s.ctx.Err() == nil {
			s.options.warn(fmt.Errorf("still showing the last push seen: %w", err))
		}
		failing = err != nil
	}
}

// refresh moves on to the newest head.
func (s *source) refresh() error {
	s.refreshing.Lock()
	defer s.refreshing.Unlock()
	if s.plain {
		return s.refreshPlain()
	}
	old, known := s.view.Load(), ""
	if old != nil {
		known = old.version
	}
	found, err := loadHead(s.ctx, s.blocks.bucket, headKey, known)
	if errors.Is(err, bucket.ErrUnchanged) {
		return nil
	} else if err != nil {
		return err
	}
	next := newView(found, s.pages)
	if old != nil {
		if found.StoreID != old.StoreID || found.Type != old.Type {
			return fmt.Errorf("%s now holds a different store; mount it again to see that one", s.blocks.bucket.Location())
		}
		// Whoever polls these names must not have to wait for the network.
		for _, name := range old.remembered() {
			if _, _, err := next.find(s.ctx, name); err != nil {
				return err
			}
		}
	}
	s.view.Store(next)
	return nil
}

// plainName is the one file in the catalog that is made up for a plain object.
const plainName = "object"

// refreshPlain describes the object's current version as pieces of our own size,
// which the caches then keep and evict like any other.
func (s *source) refreshPlain() error {
	found, err := s.blocks.bucket.Stat(s.ctx, "")
	if err != nil {
		return err
	}
	if old := s.view.Load(); old != nil && old.version == found.Version {
		return nil
	}
	whole := plainObject{version: found.Version, id: digestOf(fmt.Append(nil, s.root, found.Size, found.Version))}
	only := entry{name: plainName, mode: 0o400, modTime: found.ModTime, size: found.Size, identity: whole.id.short()}
	next := newView(&head{Size: found.Size, version: found.Version, root: &page{records: []record{only.record()}}}, s.pages)
	next.plain = &whole
	s.view.Store(next)
	return nil
}
