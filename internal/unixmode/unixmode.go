// Package unixmode converts between [fs.FileMode] and the kernel's st_mode.
package unixmode

import (
	"io/fs"
	"syscall"
)

// From returns the FileMode of an st_mode. With no type bits it is a regular file's.
func From(mode uint32) fs.FileMode {
	converted := fs.FileMode(mode & 0o777)
	switch mode & syscall.S_IFMT {
	case syscall.S_IFDIR:
		converted |= fs.ModeDir
	case syscall.S_IFLNK:
		converted |= fs.ModeSymlink
	case syscall.S_IFIFO:
		converted |= fs.ModeNamedPipe
	case syscall.S_IFSOCK:
		converted |= fs.ModeSocket
	case syscall.S_IFBLK:
		converted |= fs.ModeDevice
	case syscall.S_IFCHR:
		converted |= fs.ModeDevice | fs.ModeCharDevice
	}
	if mode&syscall.S_ISUID != 0 {
		converted |= fs.ModeSetuid
	}
	if mode&syscall.S_ISGID != 0 {
		converted |= fs.ModeSetgid
	}
	if mode&syscall.S_ISVTX != 0 {
		converted |= fs.ModeSticky
	}
	return converted
}

// To returns the st_mode of a FileMode.
func To(mode fs.FileMode) uint32 {
	converted := uint32(mode.Perm())
	switch mode.Type() {
	case fs.ModeDir:
		converted |= syscall.S_IFDIR
	case fs.ModeSymlink:
		converted |= syscall.S_IFLNK
	case fs.ModeNamedPipe:
		converted |= syscall.S_IFIFO
	case fs.ModeSocket:
		converted |= syscall.S_IFSOCK
	case fs.ModeDevice:
		converted |= syscall.S_IFBLK
	case fs.ModeDevice | fs.ModeCharDevice:
		converted |= syscall.S_IFCHR
	default:
		converted |= syscall.S_IFREG
	}
	if mode&fs.ModeSetuid != 0 {
		converted |= syscall.S_ISUID
	}
	if mode&fs.ModeSetgid != 0 {
		converted |= syscall.S_ISGID
	}
	if mode&fs.ModeSticky != 0 {
		converted |= syscall.S_ISVTX
	}
	return converted
}
