package project_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestManualIsMadeFromTheHelp(t *testing.T) {
	dir := t.TempDir()
	for _, program := range []string{"seqfs", "filesys", "fct"} {
		testkit.Run(t, program, "generate-manual", dir)
	}
	for file, wants := range map[string][]string{
		"man/man1/seqfs.1":                       {`.TH "SEQFS" "1"`, "seqfs-mount(1)"},
		"man/man1/seqfs-mount.1":                 {"--foreground", "seqfs mount --create store mnt"},
		"man/man1/filesys-check.1":               {"--accurate", "exits 3"},
		"man/man1/filesys-ls.1":                  {`--at\fP=TIME`},
		"man/man1/fct-archive-add.1":             {"--gzip"},
		"bash-completion/completions/seqfs":      {"__start_seqfs"},
		"zsh/vendor-completions/_filesys":        {"#compdef filesys"},
		"fish/vendor_completions.d/filesys.fish": {"complete -c filesys"},
	} {
		text, err := os.ReadFile(filepath.Join(dir, file))
		if err != nil {
			t.Fatal(err)
		}
		for _, want := range wants {
			if !strings.Contains(string(text), want) {
				t.Errorf("%s lacks %q", file, want)
			}
		}
	}
	testkit.Shell(t, dir, `for script in bash-completion/completions/*; do bash -n "$script"; done`)
}

// The scripts of all three shells ask the program itself.
func TestCompletion(t *testing.T) {
	for words, want := range map[string]string{
		"filesys imp":               "import\n",
		"filesys check --acc":       "--accurate\n",
		"filesys create --type app": "append\n",
		"fct archive l":             "list\n",
	} {
		program, rest, _ := strings.Cut(words, " ")
		got := testkit.Run(t, program, append([]string{"__completeNoDesc"}, strings.Fields(rest)...)...)
		if got, _, _ = strings.Cut(got, ":"); got != want {
			t.Errorf("%q completes to %q, want %q", words, got, want)
		}
	}
}
