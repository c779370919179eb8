package cli

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
)

// release is set by the linker in a packaged build.
var release string

// firstRelease stands in where the build knows no tag.
const firstRelease = "0.1.0"

// formats gives the newest version of each stored format that this release reads and writes.
var formats = []struct {
	name    string
	version int
}{
	{"filesystem", 1}, {"kvseq", 1}, {"hindex", 1}, {"archive", 1},
	{"bundle", 1}, {"sorted", 1}, {"dataset", 1}, {"remote", 1},
}

// Release returns the version of seqfs, such as "0.1.0".
func Release() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		if version, tagged := strings.CutPrefix(info.Main.Version, "v"); tagged && !strings.HasPrefix(version, "0.0.0-") {
			return version
		}
	}
	return firstRelease
}

func versionText(program string) string {
	var versions []string
	for _, format := range formats {
		versions = append(versions, fmt.Sprintf("%s %d", format.name, format.version))
	}
	return fmt.Sprintf("%s %s (%s, %s/%s)\nformats: %s\n",
		program, Release(), runtime.Version(), runtime.GOOS, runtime.GOARCH, strings.Join(versions, ", "))
}
