// Package fusefs mounts a [tree.Tree] through FUSE.
//
// The mount is as capable as the tree: writable if it is a [tree.Writer], kept up
// to date if it is a [tree.Watcher], and so on. It is always nosuid and nodev, and
// the kernel checks permissions. Root needs nothing but /dev/fuse; other users
// need fusermount3.
//
// Do not use a mount from the process that serves it: the Go runtime can stop the
// serving goroutines while it waits for the one that is stuck in the mount.
package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/seqfs/seqfs/internal/fusedev"
	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/tree"
)

// Options says how to mount. The zero value gives a mount that is private to its owner.
type Options struct {
	// Source is what df and findmnt show. If it is a path, the free space of its file
	// system is the mount's.
	Source string
	// ReadOnly refuses changes even if the tree could make them.
	ReadOnly bool
	// AllowOther lets other users in, as far as file modes allow.
	AllowOther bool
	// NoExec keeps programs on the mount from running.
	NoExec bool
	// UID and GID, unless nil, are shown as every file's owner and group.
	UID, GID *uint32
	// ReadAhead is how many bytes the kernel reads ahead of a sequential reader, 0
	// for a default. Only root can raise it above the kernel's own 128 KiB.
	ReadAhead int64
	// Status, if set, gives the contents of ".seqfs/status.json" instead of [Stats].
	Status func(Stats) []byte
	// Warn, if set, is told the cause of each I/O error, of which a program sees only EIO.
	Warn func(error)
}

// Stats counts what a mount has done.
type Stats struct {
	// Requests counts the kernel's requests by operation, such as "lookup" and "read".
	Requests        map[string]int64 `json:"requests"`
	ReadBytes       int64            `json:"read_bytes"`
	WrittenBytes    int64            `json:"written_bytes"`
	PrefetchedFiles int64            `json:"prefetched_files"`
}

// Server serves one mount.
type Server struct {
	mount mountpoint.Mount
	fs    *fileSystem
	stop  func() error
}

const defaultReadAhead = 2 * fusedev.MaxTransfer

// Mount serves a tree on a directory, and returns once the mount answers. The tree
// stays the caller's to close, after [Server.Wait]. Unless it is a [tree.Watcher], the
// kernel may go on showing what has been changed by other means than the mount.
func Mount(served tree.Tree, dir string, options Options) (*Server, error) {
	dir, err := mountpoint.Resolve(dir)
	if err != nil {
		return nil, err
	}
	fs := newFileSystem(served, options)
	device, err := mountpoint.Attach(dir, mountpoint.Options{
		Source:     cmp.Or(options.Source, "seqfs"),
		ReadOnly:   fs.writer == nil,
		AllowOther: options.AllowOther,
		NoExec:     options.NoExec,
	})
	if err != nil {
		return nil, err
	}
	if fs.conn, err = fusedev.Open(device, fs.handler()); err != nil {
		return nil, errors.Join(err, mountpoint.Detach(dir, true))
	}
	stopWatching := fs.watch()
	fs.conn.Serve()
	server := &Server{fs: fs, stop: sync.OnceValue(func() error {
		stopWatching()
		return errors.Join(fs.conn.Stop(), fs.handles.closeAll(), fs.pages.close())
	})}
	if server.mount, _, err = mountpoint.Find(dir); err != nil {
		return nil, errors.Join(err, mountpoint.Detach(dir, true), server.stop())
	}
	server.setReadAhead(cmp.Or(options.ReadAhead, defaultReadAhead))
	return server, nil
}

// handler has go-fuse decode each request and encode its reply.
func (f *fileSystem) handler() fusedev.Handler {
	_, watched := f.tree.(tree.Watcher)
	protocol := fuse.NewProtocolServer(f, &fuse.MountOptions{
		MaxWrite:             fusedev.MaxTransfer,
		MaxBackground:        64,
		EnableSymlinkCaching: true,
		// Where only the kernel changes files, its own writes must not cost it their pages.
		ExplicitDataCacheControl: !watched,
		ExtraCapabilities:        fuse.CAP_HANDLE_KILLPRIV_V2,
		DisabledCapabilities:     fuse.CAP_PASSTHROUGH,
		Logger:                   log.New(io.Discard, "", 0),
		PanicHandler:             f.panicked,
	})
	return func(request, reply []byte) int {
		disguiseRoot(request)
		n, _ := protocol.HandleRequest([][]byte{request}, [][]byte{reply})
		return n
	}
}

func (f *fileSystem) panicked(cause any) fuse.Status {
	return f.errno(fmt.Errorf("internal error, please report it: %v\n%s", cause, debug.Stack()))
}

// setReadAhead tunes the mount's own device, since FUSE can only lower the setting.
func (s *Server) setReadAhead(bytes int64) {
	setting, err := os.OpenFile("/sys/class/bdi/"+s.mount.Device+"/read_ahead_kb", os.O_WRONLY, 0)
	if err == nil {
		_, _ = setting.WriteString(strconv.FormatInt(bytes>>10, 10)) // a hint
		setting.Close()
	}
}

// Wait returns when the mount has gone, by whatever means, and the tree is no
// longer in use.
func (s *Server) Wait() error {
	<-s.fs.conn.Ended()
	return s.stop()
}

// Mounted reports whether the kernel still has the mount.
func (s *Server) Mounted() bool { return s.fs.conn.Connected() }

// Unmount removes the mount and ends serving. While files are open it fails with
// EBUSY, unless force is set: then what they wrote is kept, and using them fails.
// With force, serving ends even if the mount cannot be removed.
func (s *Server) Unmount(force bool) error {
	err := s.detach(force)
	if err != nil && !force {
		return err
	}
	if s.Mounted() {
		// Open files or another mount namespace hold on to it, so the kernel has not
		// yet sent what was written through shared mappings.
		s.fs.writeBack()
	}
	return errors.Join(err, s.stop())
}

// detach goes by the device, as the mount may have been moved or bound elsewhere.
func (s *Server) detach(force bool) error {
	for {
		mounts, err := mountpoint.List()
		if err != nil {
			return err
		}
		mounts = slices.DeleteFunc(mounts, func(mount mountpoint.Mount) bool { return mount.Device != s.mount.Device })
		// Once the mount has gone, its device number may be given to another.
		if len(mounts) == 0 || !s.Mounted() {
			return nil
		}
		if err := mounts[len(mounts)-1].Detach(force); err != nil {
			return err
		}
	}
}

// Stats returns the counts so far.
func (s *Server) Stats() Stats { return s.fs.stats() }
