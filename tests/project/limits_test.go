package project_test

import (
	"os"
	"regexp"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// capped holds each process to 400 MiB of data and 10 seconds of processor time.
// Go ends with code 2 and a stack trace when it meets the first, and is killed at the second.
const capped = `
ulimit -d 409600 -t 10
letters() { head -c "$1" /dev/zero | tr '\0' "${2:-x}"; }
dataset() { filesys create --type iseg --format "$1" --step daily d; }
`

func TestInputPastALimitIsRefused(t *testing.T) {
	for _, tc := range []struct {
		name, atLimit, past string
		code                int
		message             string
	}{
		{"name", `filesys create s; filesys put s $(letters 255) </dev/null`,
			`filesys put s $(letters 256) </dev/null`, 1, "limit is 255"},
		{"name of a parent", `filesys create s`, `filesys put s $(letters 256)/file </dev/null`, 1, "name too long"},
		{"name in a tar", `filesys create s; touch f`,
			`tar -c --transform "s/f/$(letters 256)/" f | filesys import s -`, 3, "limit is 255"},
		{"key of a kvseq", `fct create k; fct add k $(letters 65536) </dev/null`,
			`fct add k $(letters 65537) </dev/null`, 1, "65536|64 KiB"},
		{"key of a sorted segment", `filesys create --type sorted s; fct sorted put s $(letters 65536) </dev/null`,
			`fct sorted put s $(letters 65537) </dev/null`, 1, "65536|64 KiB"},
		{"extended attribute", `filesys create s; touch f
			with() { tar -c --format=posix --pax-option="SCHILY.xattr.user.a:=$(letters $1)" f | filesys import s -; }; with 65536`,
			`with 65537`, 3, "limit is 64 KiB"},
		{"size of a file", `filesys create s; touch f`,
			`tar -c --format=posix --pax-option=size:=9223372036854775807 f | filesys import s -`, 1, "cut short"},
		{"size in a flag", `mkdir dir`, `fct bundle export --max-size 8EiB dir out`, 2, "below 8 EiB"},
		{"config", `dataset grib; { printf '#'; letters 1000000; echo; } >>d/config; filesys query d ''`,
			`truncate -s 1T d/config; filesys query d ''`, 1, "1048576|1 MiB"},
		{"query", `dataset grib; filesys query d "reftime:=2024$(letters 65000 ' ')"`,
			`filesys query d "reftime:=2024$(letters 65537 ' ')"`, 2, "65536|64 KiB"},
		{"text record", `dataset vm2`, `letters 600M 1 | filesys import d -`, 3, "16777216|16 MiB"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			command := testkit.Tool(t, "bash", "-c", capped+"set -e; trap 'exit 99' ERR\n"+tc.atLimit+"\nset +e; trap - ERR\n"+tc.past)
			command.Dir = t.TempDir()
			command.Env = append(os.Environ(), "PATH="+testkit.Path(t, "filesys", "fct"))
			result := testkit.Finish(t, command)
			if result.Code != tc.code || !regexp.MustCompile(tc.message).MatchString(result.Stderr) || len(result.Stderr) > 4096 {
				t.Errorf("exit %d, want %d with a short message that matches %q:\n%.1000s", result.Code, tc.code, tc.message, result.Stderr)
			}
		})
	}
}
