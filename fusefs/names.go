package fusefs

import (
	"io/fs"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

func (f *fileSystem) writable(id tree.ID) bool { return f.writer != nil && !isExtra(id) }

func ownedBy(in *fuse.InHeader, file tree.NewFile) tree.NewFile {
	file.UID, file.GID = in.Uid, in.Gid
	return file
}

func (f *fileSystem) create(in *fuse.InHeader, name string, file tree.NewFile, out *fuse.EntryOut) fuse.Status {
	dir := subject(in)
	if !f.writable(dir) {
		return fuse.EROFS
	}
	attr, err := f.writer.Create(dir, name, ownedBy(in, file))
	return f.answerEntry(out, dir, attr, err)
}

func (f *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.create(&in.InHeader, name, tree.NewFile{Mode: unixmode.From(in.Mode), Device: in.Rdev}, out)
}

func (f *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.create(&in.InHeader, name, tree.NewFile{Mode: unixmode.From(in.Mode | syscall.S_IFDIR)}, out)
}

func (f *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.create(in, name, tree.NewFile{Mode: fs.ModeSymlink | fs.ModePerm, Target: target}, out)
}

func (f *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	status := f.create(&in.InHeader, name, tree.NewFile{Mode: unixmode.From(in.Mode)}, &out.EntryOut)
	if status == fuse.Status(syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		// Another writer made it first. The kernel now looks again, and checks the permissions.
		return fuse.Status(syscall.ESTALE)
	}
	if !status.Ok() {
		return status
	}
	if status = f.open(tree.ID(out.NodeId), int(in.Flags)|syscall.O_CREAT, &out.OpenOut); !status.Ok() {
		f.errno(f.writer.Remove(subject(&in.InHeader), name))
		f.Forget(out.NodeId, 1)
	}
	return status
}

func (f *fileSystem) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	dir := subject(&in.InHeader)
	creator, ok := f.writer.(tree.UnnamedCreator)
	if !ok || !f.writable(dir) {
		return fuse.ENOTSUP
	}
	attr, err := creator.CreateUnnamed(dir, ownedBy(&in.InHeader, tree.NewFile{Mode: unixmode.From(in.Mode)}))
	attr.Links = 1 // the kernel takes this one away
	if status := f.answerEntry(&out.EntryOut, dir, attr, err); !status.Ok() {
		return status
	}
	return f.open(attr.ID, int(in.Flags)&^unix.O_TMPFILE|syscall.O_CREAT, &out.OpenOut)
}

func (f *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	id, dir := tree.ID(in.Oldnodeid), subject(&in.InHeader)
	if !f.writable(id) || !f.writable(dir) {
		return fuse.EROFS
	}
	attr, err := f.writer.Link(id, dir, name)
	return f.answerEntry(out, dir, attr, err)
}

// Unlink and Rmdir are alike, as the kernel has checked the file's type.
func (f *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	dir := subject(in)
	if !f.writable(dir) {
		return fuse.EROFS
	}
	return f.errno(f.writer.Remove(dir, name))
}

func (f *fileSystem) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if f.namesExtras(subject(in), name) {
		return fuse.EBUSY
	}
	return f.Unlink(cancel, in, name)
}

func (f *fileSystem) namesExtras(dir tree.ID, name string) bool {
	if dir != tree.Root || name != extrasName {
		return false
	}
	_, err := f.tree.Lookup(dir, name)
	return err != nil
}

var renameModes = map[uint32]tree.RenameMode{
	0:                     tree.Replace,
	unix.RENAME_NOREPLACE: tree.NoReplace,
	unix.RENAME_EXCHANGE:  tree.Exchange,
}

func (f *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, fromName, toName string) fuse.Status {
	fromDir, toDir := subject(&in.InHeader), tree.ID(in.Newdir)
	mode, known := renameModes[in.Flags]
	switch {
	case !known:
		return fuse.EINVAL
	case !f.writable(fromDir) || !f.writable(toDir):
		return fuse.EROFS
	case f.namesExtras(fromDir, fromName) || f.namesExtras(toDir, toName):
		return fuse.EBUSY
	}
	return f.errno(f.writer.Rename(fromDir, fromName, toDir, toName, mode))
}
