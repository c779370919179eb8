package bucket

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
)

const (
	// workDir holds the lock and half-written objects, and is never listed.
	workDir = ".uploads"
	// abandonedAfter is when a half-written object is taken to have lost its writer.
	abandonedAfter = time.Hour
	swapLimit      = 16 << 20
)

// dir keeps each object as a file. It reads through package os, because a reader
// attaches the pushed store at this very path in package disk.
type dir struct {
	meter
	root string
}

func openDir(location string) (*dir, error) {
	if location == "" {
		return nil, errors.New("the destination is empty; give s3://bucket/prefix or a directory")
	}
	root, err := filepath.Abs(location)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(root); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is a file; give s3://bucket/prefix or a directory", location)
	}
	return &dir{root: root}, nil
}

func (d *dir) Location() string { return d.root }
func (d *dir) Close()           {}

func (d *dir) open(ctx context.Context, key string) (*os.File, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	d.requests.Add(1)
	name := filepath.Join(d.root, key)
	file, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", name, ErrMissing)
	}
	return file, err
}

func (d *dir) Load(ctx context.Context, key, known string, limit int64) ([]byte, string, error) {
	file, err := d.open(ctx, key)
	if err != nil {
		return nil, "", err
	}
	defer file.Close()
	contents, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, "", err
	}
	if int64(len(contents)) > limit {
		return nil, "", fmt.Errorf("%s: %w", file.Name(), ErrTooLarge)
	}
	version := fmt.Sprintf("%x", sha256.Sum256(contents))
	if version == known {
		return nil, "", ErrUnchanged
	}
	d.received.Add(int64(len(contents)))
	return contents, version, nil
}

func (d *dir) Stat(ctx context.Context, key string) (Object, error) {
	file, err := d.open(ctx, key)
	if err != nil {
		return Object{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return Object{}, err
	}
	if info.IsDir() {
		return Object{}, fmt.Errorf("%s: %w", file.Name(), ErrMissing)
	}
	return Object{Key: key, Size: info.Size(), ModTime: info.ModTime()}, nil
}

func (d *dir) Read(ctx context.Context, from Range, w io.Writer) error {
	file, err := d.open(ctx, from.Key)
	if err != nil {
		return err
	}
	defer file.Close()
	n, err := io.Copy(w, io.NewSectionReader(file, from.Offset, from.Length))
	d.received.Add(n)
	if err == nil && n < from.Length {
		return fmt.Errorf("%s: %w", file.Name(), ErrShort)
	}
	return err
}

func (d *dir) Put(ctx context.Context, key string, contents []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	d.requests.Add(1)
	target, work := filepath.Join(d.root, key), filepath.Join(d.root, workDir)
	if err := errors.Join(disk.MkdirAll(work, 0o700), disk.MkdirAll(filepath.Dir(target), 0o700)); err != nil {
		return err
	}
	file, err := os.CreateTemp(work, "object-")
	if err != nil {
		return err
	}
	if _, err = file.Write(contents); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), target)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // a later Swap clears what is left
		return err
	}
	d.sent.Add(int64(len(contents)))
	return disk.SyncDir(filepath.Dir(target))
}

func (d *dir) Swap(ctx context.Context, key, version string, contents []byte) error {
	work := filepath.Join(d.root, workDir)
	if err := disk.MkdirAll(work, 0o700); err != nil {
		return err
	}
	lock, err := disk.OpenFile(filepath.Join(work, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	for err = lock.Lock(0, disk.Exclusive, false); errors.Is(err, disk.ErrLocked); err = lock.Lock(0, disk.Exclusive, false) {
		if err := Sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	if err != nil {
		return err
	}
	_, current, err := d.Load(ctx, key, "", swapLimit)
	if err != nil && !errors.Is(err, ErrMissing) {
		return err
	}
	if current != version {
		return fmt.Errorf("%s: %w", filepath.Join(d.root, key), ErrChanged)
	}
	removeAbandoned(work)
	return d.Put(ctx, key, contents)
}

// removeAbandoned is best effort: what it leaves costs only space.
func removeAbandoned(work string) {
	entries, _ := os.ReadDir(work)
	for _, entry := range entries {
		info, err := entry.Info()
		if err == nil && strings.HasPrefix(entry.Name(), "object-") && time.Since(info.ModTime()) > abandonedAfter {
			_ = os.Remove(filepath.Join(work, entry.Name()))
		}
	}
}

func (d *dir) List(ctx context.Context, prefix string, yield func(Object) bool) error {
	d.requests.Add(1)
	err := fs.WalkDir(os.DirFS(d.root), path.Dir(prefix+"x"), func(key string, entry fs.DirEntry, err error) error {
		if key == workDir || key == "lost+found" {
			return fs.SkipDir
		}
		if err == nil && !entry.IsDir() && strings.HasPrefix(key, prefix) {
			var info fs.FileInfo
			if info, err = entry.Info(); err == nil && !yield(Object{Key: key, Size: info.Size(), ModTime: info.ModTime()}) {
				return fs.SkipAll
			}
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return ctx.Err()
	})
	if err != nil {
		return fmt.Errorf("%s: %w", d.root, err)
	}
	return nil
}

func (d *dir) Remove(ctx context.Context, keys []string) error {
	d.requests.Add(1)
	for _, key := range keys {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := os.Remove(filepath.Join(d.root, key)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
