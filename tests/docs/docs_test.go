// Package docs_test runs the commands that the manual shows. CONTRIBUTING.md says which.
package docs_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/internal/testkit"
)

// preamble lets a page be written for someone in a checkout.
const preamble = `
go() {
	if [[ $1 == run && $2 == ./cmd/* ]]; then "${2#./cmd/}" "${@:3}"; else command go "$@"; fi
}
printf '#!/bin/sh\n' >integration_test.sh
chmod +x integration_test.sh
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
`

func pages(t *testing.T) map[string]string {
	root, found := os.DirFS(testkit.Root(t)), map[string]string{}
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() && path != "." && !strings.HasPrefix(path, "docs") {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ".md") {
			var text []byte
			text, err = fs.ReadFile(root, path)
			found[path] = string(text)
		}
		return err
	})
	if err != nil || len(found) == 0 {
		t.Fatalf("found %d pages: %v", len(found), err)
	}
	return found
}

// split parts a page into the commands to run and the text outside any block.
func split(page string) (script, prose string) {
	closer, runs := "", false
	for line := range strings.Lines(page) {
		switch mark := strings.TrimSpace(line); {
		case closer != "" && mark == closer:
			closer = ""
		case closer != "" && runs:
			script += line
		case closer != "":
		case mark == "<!-- setup":
			closer, runs = "-->", true
		case strings.HasPrefix(mark, "```"):
			closer, runs = "```", mark == "```sh"
		default:
			prose += line
		}
	}
	return script, prose
}

func TestSplit(t *testing.T) {
	script, prose := split("a\n<!-- setup\none\n-->\n```sh\ntwo\n```\n```sh notest\nno\n```\n```text\nno\n```\nb\n")
	if script != "one\ntwo\n" || prose != "a\nb\n" {
		t.Errorf("script %q, prose %q", script, prose)
	}
}

func TestPages(t *testing.T) {
	for name, page := range pages(t) {
		script, _ := split(page)
		if script == "" {
			continue
		}
		t.Run(strings.TrimSuffix(strings.ReplaceAll(name, "/", "-"), ".md"), func(t *testing.T) {
			t.Parallel()
			if strings.Contains(script, "s3://") {
				t.Fatal("a block that names s3:// must be marked notest")
			}
			if strings.Contains(script, "seqfs mount") {
				testkit.NeedFUSE(t)
			}
			dir, home := t.TempDir(), t.TempDir()
			t.Cleanup(func() { tidy(t, dir) })
			command := testkit.Tool(t, "bash", "-Eeu", "-c", preamble+script)
			command.Dir = dir
			command.Env = append(os.Environ(), "PATH="+testkit.Path(t, "seqfs", "filesys", "fct"),
				"HOME="+home, "XDG_CACHE_HOME="+home, "XDG_STATE_HOME="+home)
			if strings.Contains(script, "SHARED_DATA") {
				command.Env = append(command.Env, "SHARED_DATA="+testkit.SharedData(t))
			}
			testkit.Succeed(t, command)
		})
	}
}

// tidy unmounts what a page left mounted, and lets its read-only directories be removed.
func tidy(t *testing.T, dir string) {
	mounts, err := mountpoint.List()
	if err != nil {
		t.Error(err)
	}
	for _, mount := range slices.Backward(mounts) {
		if strings.HasPrefix(mount.Dir, dir+"/") {
			testkit.Run(t, "seqfs", "unmount", "--force", mount.Dir)
		}
	}
	testkit.Shell(t, dir, "chmod -R u+rwX .")
}

var (
	link       = regexp.MustCompile(`\]\(([^):\s]+)\)`)
	heading    = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlugs = regexp.MustCompile(`[^\pL\pN _-]`)
)

func TestLinksLeadSomewhere(t *testing.T) {
	all := pages(t)
	for name, page := range all {
		_, prose := split(page)
		for _, match := range link.FindAllStringSubmatch(prose, -1) {
			file, anchor, _ := strings.Cut(match[1], "#")
			target := name
			if file != "" {
				target = filepath.Join(filepath.Dir(name), file)
			}
			if _, err := os.Stat(filepath.Join(testkit.Root(t), target)); err != nil {
				t.Errorf("%s links to %s, which is missing", name, match[1])
			} else if linked, ok := all[target]; ok && anchor != "" && !slices.Contains(anchors(linked), anchor) {
				t.Errorf("%s links to %s, which has no such heading", name, match[1])
			}
		}
	}
}

func anchors(page string) (slugs []string) {
	for _, match := range heading.FindAllStringSubmatch(page, -1) {
		slugs = append(slugs, strings.ReplaceAll(notInSlugs.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-"))
	}
	return slugs
}
