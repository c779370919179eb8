package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/maint"
)

func run(ctx context.Context, work func(*cobra.Command) error, args ...string) (code int, stdout, stderr string) {
	leaf := &cobra.Command{Use: "check STORE", Args: Args(1, 1), RunE: func(cmd *cobra.Command, _ []string) error { return work(cmd) }}
	JSONFlag(leaf)
	NullFlag(leaf)
	group, root := &cobra.Command{Use: "bundle"}, &cobra.Command{Use: "tool"}
	group.AddCommand(leaf)
	root.AddCommand(group)
	var out, messages strings.Builder
	root.SetOut(&out)
	root.SetErr(&messages)
	return Run(ctx, root, args), out.String(), messages.String()
}

func TestExitCodes(t *testing.T) {
	for _, tc := range []struct {
		args    string
		err     error
		code    int
		message string
	}{
		{"bundle check s", nil, 0, ""},
		{"--version", nil, 0, ""},
		{"bundle check s", errors.New("broke"), 1, "tool: broke\n"},
		{"bundle check s", fmt.Errorf("wrapped: %w", Flawedf("damage")), 3, "damage"},
		{"bundle check s", Usagef("pick one"), 2, "See: tool bundle check --help"},
		{"bundle check s", &fs.PathError{Op: "write", Path: os.Stdout.Name(), Err: syscall.EPIPE}, 0, ""},
		{"bundle check s", fmt.Errorf("upload: %w", syscall.EPIPE), 1, "broken pipe"},
		{"bundle check", nil, 2, "too few arguments"},
		{"bundle check s t", nil, 2, `unexpected argument "t"`},
		{"bundle check --nope s", nil, 2, "unknown flag"},
		{"bundel", nil, 2, "did you mean bundle?"},
		{"bundle chekc", nil, 2, "did you mean check?"},
		{"bundle", nil, 2, "a command is needed"},
		{"", nil, 2, "a command is needed"},
	} {
		code, _, stderr := run(t.Context(), func(*cobra.Command) error { return tc.err }, strings.Fields(tc.args)...)
		if code != tc.code || !strings.Contains(stderr, tc.message) || tc.message == "" && stderr != "" {
			t.Errorf("%q with %v: exit %d, %q; want %d, %q", tc.args, tc.err, code, stderr, tc.code, tc.message)
		}
	}
}

func TestInterruptEndsABlockedRead(t *testing.T) {
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	defer writer.Close()
	ctx, cancel := context.WithCancel(t.Context())
	code, _, stderr := run(ctx, func(cmd *cobra.Command) error {
		time.AfterFunc(10*time.Millisecond, cancel)
		_, err := Interruptible(cmd.Context(), reader).Read(make([]byte, 1))
		return err
	}, "bundle", "check", "s")
	if code != ExitFailed || stderr != "tool: interrupted\n" {
		t.Errorf("exit %d, %q", code, stderr)
	}
}

func TestReport(t *testing.T) {
	damaged := maint.Report{Files: 2, Findings: []maint.Finding{
		{Path: "a", States: []string{"damaged"}, Detail: "bad checksum", Remedy: "filesys repair s", Damage: true},
	}}
	for _, tc := range []struct {
		report     maint.Report
		flag, want string
		code       int
	}{
		{damaged, "-0", "a: damaged: bad checksum; run: filesys repair s\ndamaged: 2 files\n", 3},
		{maint.Report{Files: 1, BytesBefore: 2048, BytesAfter: 1024}, "-0", "ok: 1 file, 2.0 KiB on disk before, 1.0 KiB after\n", 0},
		{maint.Report{}, "--json", `{"findings":[],"files":0,"bytes_before":0,"bytes_after":0,"dry_run":false}` + "\n", 0},
	} {
		code, stdout, _ := run(t.Context(), func(cmd *cobra.Command) error { return PrintReport(cmd, tc.report, Job{}) },
			"bundle", "check", tc.flag, "s")
		if code != tc.code || stdout != tc.want {
			t.Errorf("exit %d, %q; want %d, %q", code, stdout, tc.code, tc.want)
		}
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{"0": 0, "4096": 4096, "64k": 65536, "64 KiB": 65536, "1.5G": 3 << 29, "4GB": 4e9, "10B": 10} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1", "1,5G", "8EiB", "99999999999999999999", "big"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d; want an error", text, got)
		}
	}
}

func TestEscape(t *testing.T) {
	if got, want := Escape("é \x1b[2J\n\xff\u009b\u202e"), `é \x1b[2J\n\xff\u009b\u202e`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestProgressText(t *testing.T) {
	if got, want := progressText(1<<20, 4<<20, 2*time.Second), "1.0 MiB of 4.0 MiB, 512 KiB/s, 6s left"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestManual(t *testing.T) {
	dir := t.TempDir()
	if code, _, stderr := run(t.Context(), nil, "generate-manual", dir); code != 0 {
		t.Fatal(stderr)
	}
	for _, path := range []string{
		"man/man1/tool.1", "man/man1/tool-bundle-check.1", "bash-completion/completions/tool",
		"zsh/vendor-completions/_tool", "fish/vendor_completions.d/tool.fish",
	} {
		if text, err := os.ReadFile(filepath.Join(dir, path)); err != nil || !strings.Contains(string(text), "tool") {
			t.Errorf("%s: %q, %v", path, text, err)
		}
	}
}
