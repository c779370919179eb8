package fusefs

import (
	"errors"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/tree"
)

const capabilitiesXattr = "security.capability"

// storable leaves out "system.", whose POSIX ACLs nothing here would enforce.
func storable(name string) bool {
	space, _, _ := strings.Cut(name, ".")
	return space == "user" || space == "trusted" || space == "security"
}

func answerSized(value, buffer []byte) (uint32, fuse.Status) {
	if len(value) > len(buffer) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(buffer, value)), fuse.OK
}

func (f *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, buffer []byte) (uint32, fuse.Status) {
	id := subject(in)
	if name == capabilitiesXattr && f.writable(id) {
		// The kernel asks this before it first copies a write into a file's pages. It is
		// the only warning of that, so a writable mount never answers ENOSYS.
		f.pages.claimAndWait(id)
	}
	switch {
	case f.xattrs == nil && f.writer == nil:
		return 0, fuse.ENOSYS
	case f.xattrs == nil || !storable(name):
		return 0, fuse.ENOTSUP
	case isExtra(id):
		return 0, fuse.ENODATA
	}
	value, err := f.xattrs.Xattr(id, name)
	if err != nil {
		return 0, f.errno(err)
	}
	return answerSized(value, buffer)
}

func (f *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, buffer []byte) (uint32, fuse.Status) {
	id := subject(in)
	if f.xattrs == nil || isExtra(id) {
		return 0, fuse.OK
	}
	names, err := f.xattrs.XattrNames(id)
	if err != nil {
		return 0, f.errno(err)
	}
	var list []byte
	for _, name := range names {
		if storable(name) && (in.Uid == 0 || !strings.HasPrefix(name, "trusted.")) {
			list = append(append(list, name...), 0)
		}
	}
	return answerSized(list, buffer)
}

func (f *fileSystem) xattrWriter(id tree.ID, name string) (tree.XattrWriter, bool) {
	writer, ok := f.writer.(tree.XattrWriter)
	return writer, ok && f.writable(id) && storable(name)
}

var xattrModes = map[uint32]tree.XattrMode{
	0:                  tree.XattrAny,
	unix.XATTR_CREATE:  tree.XattrCreate,
	unix.XATTR_REPLACE: tree.XattrReplace,
}

func (f *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	id := subject(&in.InHeader)
	writer, ok := f.xattrWriter(id, name)
	if !ok {
		return fuse.ENOTSUP
	}
	mode, known := xattrModes[in.Flags]
	if !known {
		return fuse.EINVAL
	}
	if name == capabilitiesXattr {
		f.hasCapabilities.Store(true)
	}
	return f.errno(writer.SetXattr(id, name, value, mode))
}

func (f *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	id := subject(in)
	writer, ok := f.xattrWriter(id, name)
	if !ok {
		return fuse.ENOTSUP
	}
	return f.errno(writer.RemoveXattr(id, name))
}

// dropCapabilities does for a direct write what the kernel does for any other.
// Without an Opener only new files are written so, which have none unless given some.
func (f *fileSystem) dropCapabilities(id tree.ID) error {
	if f.xattrs == nil || (f.opener == nil && !f.hasCapabilities.Load()) {
		return nil
	}
	_, err := f.xattrs.Xattr(id, capabilitiesXattr)
	if writer, ok := f.xattrWriter(id, capabilitiesXattr); ok && err == nil {
		err = writer.RemoveXattr(id, capabilitiesXattr)
	}
	if errors.Is(err, syscall.ENODATA) {
		return nil
	}
	return err
}
