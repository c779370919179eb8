package sorted

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/sortedfile"
)

// Create makes an empty segment in a directory that is new or empty.
func Create(dir string) error {
	lock, made, err := lockOrMake(dir, Options{})
	if err != nil {
		return err
	} else if !made {
		err = fmt.Errorf("%s is a sorted segment already (%w); choose another path", dir, fs.ErrExist)
	}
	return errors.Join(err, lock.Close())
}

func lockDir(dir string, options Options) (disk.File, error) {
	return sortedfile.Lock(dir, options.MountPoint, cmp.Or(options.LockWait, 30*time.Second))
}

func lockExisting(dir string, options Options) (disk.File, error) {
	if err := sortedfile.Expect(dir); err != nil {
		return nil, err
	}
	return lockDir(dir, options)
}

// lockUnmade locks a directory that holds a segment, or in which one can be made.
func lockUnmade(dir string, options Options) (lock disk.File, unmade bool, err error) {
	if err := disk.MkdirAll(dir, 0o700); err != nil {
		return nil, false, err
	}
	if unmade, err = sortedfile.Unmade(dir); err != nil {
		return nil, false, err
	} else if !unmade && !sortedfile.Looks(dir) {
		return nil, false, fmt.Errorf("%s holds other files (%w); choose a new or empty directory for the segment", dir, fs.ErrExist)
	}
	if lock, err = lockDir(dir, options); err != nil {
		return nil, false, err
	}
	// Another process may have made it while this one waited.
	if unmade, err = sortedfile.Unmade(dir); err == nil && unmade {
		err = disk.SyncDir(filepath.Dir(filepath.Clean(dir)))
	}
	if err != nil {
		return nil, false, errors.Join(err, lock.Close())
	}
	return lock, unmade, nil
}

func lockOrMake(dir string, options Options) (lock disk.File, made bool, err error) {
	if lock, made, err = lockUnmade(dir, options); err != nil || !made {
		return lock, false, err
	}
	writer, err := sortedfile.NewWriter(sortedfile.NewStore(dir))
	if err == nil {
		err = writer.Publish(context.Background(), sortedfile.NewRoot())
		writer.Close()
	}
	if err != nil {
		return nil, false, errors.Join(err, lock.Close())
	}
	return lock, true, nil
}
