package disk

import "golang.org/x/sys/unix"

// CopyInKernel copies as much of a range as the kernel will without the bytes
// passing through this process, and returns how much that is. The caller reads and
// writes the rest, and so learns of any error.
func CopyInKernel(to File, toOffset int64, from File, fromOffset, length int64) (copied int64) {
	target, isLocal := to.(systemFile)
	source, isLocalToo := from.(systemFile)
	if !isLocal || !isLocalToo {
		return 0
	}
	_ = target.call("copy to", func(toFD int) error {
		return source.call("copy", func(fromFD int) error {
			for copied < length {
				n, err := unix.CopyFileRange(fromFD, &fromOffset, toFD, &toOffset, int(length-copied), 0)
				if n <= 0 {
					return err
				}
				copied += int64(n)
			}
			return nil
		})
	})
	return copied
}
