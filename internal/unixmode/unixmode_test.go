package unixmode

import (
	"os"
	"syscall"
	"testing"
)

func TestEveryModeRoundTrips(t *testing.T) {
	for _, kind := range []uint32{
		syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFBLK, syscall.S_IFCHR,
	} {
		for mode := kind; mode <= kind|0o7777; mode++ {
			if got := To(From(mode)); got != mode {
				t.Fatalf("%o comes back as %o", mode, got)
			}
		}
	}
}

func TestAgreesWithPackageOS(t *testing.T) {
	for _, path := range []string{"/dev/null", "/tmp", "/proc/self", "unixmode.go"} {
		info, err := os.Lstat(path)
		if err != nil {
			t.Fatal(err)
		}
		if got := From(info.Sys().(*syscall.Stat_t).Mode); got != info.Mode() {
			t.Errorf("%s: got %v, want %v", path, got, info.Mode())
		}
	}
}
