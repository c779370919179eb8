package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

// dotEntries is how many offsets "." and ".." take, ahead of the tree's cursors.
const dotEntries = 2

// OpenDir exists to keep some listings out of the kernel's cache. Where there are
// none such, ENOSYS has the kernel cache all of them and never ask again.
func (f *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if f.viewer == nil && f.extras.since == nil {
		return fuse.ENOSYS
	}
	if !f.volatile(subject(&in.InHeader)) {
		out.OpenFlags = fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
	}
	return fuse.OK
}

func (f *fileSystem) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.Fsync(cancel, in)
}

func (f *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, func(entry fuse.DirEntry, _ *tree.Attr) bool { return out.AddDirEntry(entry) })
}

func (f *fileSystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	dir := subject(&in.InHeader)
	var files []tree.ID
	status := f.list(in, func(entry fuse.DirEntry, attr *tree.Attr) bool {
		added := out.AddDirLookupEntry(entry)
		// An entry left empty is a name alone, which the kernel looks up when it needs to.
		if added != nil && attr != nil && dir != extrasDir {
			f.fillEntry(added, dir, attr)
			if in.Offset == 0 && worthPrefetching(attr) {
				files = append(files, attr.ID)
			}
		}
		return added != nil
	})
	switch {
	case f.prefetch == nil || isExtra(dir):
	case len(files) > 0:
		f.prefetch.listed(dir, files)
	case in.Offset > 0:
		f.advance(f.prefetch.beginListed(dir, in.Pid))
	}
	return status
}

// list calls add with each entry from the request's offset, and its attributes if
// they are known, until add finds the reply full.
func (f *fileSystem) list(in *fuse.ReadIn, add func(fuse.DirEntry, *tree.Attr) bool) fuse.Status {
	dir := subject(&in.InHeader)
	if in.Offset == 0 && !add(fuse.DirEntry{Name: ".", Mode: syscall.S_IFDIR, Ino: uint64(dir), Off: 1}, nil) {
		return fuse.OK
	}
	if in.Offset < dotEntries && !add(fuse.DirEntry{Name: "..", Mode: syscall.S_IFDIR, Ino: uint64(f.parent(dir)), Off: 2}, nil) {
		return fuse.OK
	}
	var current tree.Attr
	listed := false
	err := f.treeOf(dir).List(dir, max(in.Offset, dotEntries)-dotEntries, func(entry tree.Entry) bool {
		listed, current = true, entry.Attr
		attr := &current
		if entry.Err != nil {
			attr = nil
		}
		return add(fuse.DirEntry{
			Name: entry.Name,
			Mode: unixmode.To(current.Mode),
			Ino:  uint64(current.ID),
			Off:  entry.Cursor + dotEntries,
		}, attr)
	})
	if listed {
		return fuse.OK // the next request starts at the error, and reports it
	}
	return f.errno(err)
}

func (f *fileSystem) parent(dir tree.ID) tree.ID {
	if parenter, ok := f.treeOf(dir).(tree.Parenter); ok && dir != tree.Root {
		if parent, err := parenter.Parent(dir); err == nil {
			return parent
		}
	}
	return tree.Root
}
