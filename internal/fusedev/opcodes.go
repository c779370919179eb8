package fusedev

const (
	opForget      = 2
	opRead        = 15
	opFsync       = 20
	opFsyncDir    = 30
	opInterrupt   = 36
	opBatchForget = 42
)

// opcodeNames follows enum fuse_opcode, for the requests that our mounts can get.
var opcodeNames = [...]string{
	1: "lookup", opForget: "forget", 3: "getattr", 4: "setattr", 5: "readlink", 6: "symlink", 8: "mknod",
	9: "mkdir", 10: "unlink", 11: "rmdir", 12: "rename", 13: "link", 14: "open", opRead: "read", 16: "write",
	17: "statfs", 18: "release", opFsync: "fsync", 21: "setxattr", 22: "getxattr", 23: "listxattr",
	24: "removexattr", 25: "flush", 27: "opendir", 28: "readdir", 29: "releasedir", opFsyncDir: "fsyncdir",
	35: "create", opInterrupt: "interrupt", 39: "ioctl", 40: "poll", opBatchForget: "forget", 43: "fallocate",
	44: "readdirplus", 45: "rename", 46: "lseek", 47: "copy_file_range", 51: "tmpfile", 52: "statx",
	53: "copy_file_range",
}

// Requests counts the requests so far, by operation.
func (c *Conn) Requests() map[string]int64 {
	requests := map[string]int64{}
	for opcode, name := range opcodeNames {
		if count := c.counts[opcode].Load(); count > 0 && name != "" {
			requests[name] += count
		}
	}
	return requests
}
