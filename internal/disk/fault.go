package disk

import (
	"fmt"
	"runtime/debug"
	"syscall"
)

// CatchFault turns a fault on mapped bytes, which is how a failing disk or a
// truncated file shows, into an error. Use it as:
//
//	defer disk.CatchFault(debug.SetPanicOnFault(true), path, &err)
func CatchFault(previous bool, path string, err *error) {
	debug.SetPanicOnFault(previous)
	cause := recover()
	if cause == nil {
		return
	}
	if _, isFault := cause.(interface{ Addr() uintptr }); !isFault {
		panic(cause)
	}
	*err = fmt.Errorf("%s: the disk failed or the file was cut short while in use: %w", path, syscall.EIO)
}
