package disk

import (
	"os"
	"path/filepath"
)

// KeepOwner gives a new file the owner of its directory, so that root can look
// after a user's store without locking the user out.
func KeepOwner(path string) {
	if os.Geteuid() != 0 || !IsLocal(path) {
		return
	}
	if dir, err := Stat(filepath.Dir(path)); err == nil && dir.UID != 0 {
		_ = os.Lchown(path, int(dir.UID), int(dir.GID)) // some disks have no owners
	}
}
