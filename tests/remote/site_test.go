// Package remote_test pushes, mounts and pulls with the built commands, against a real S3 server.
package remote_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/internal/testkit/s3test"
)

const mib = 1 << 20

// kind has the scripts that change one kind of store. They take files from the directory new.
type kind struct{ name, create, add, compact string }

const importNew = "filesys import store new"

var (
	hashed  = kind{"hashed", "filesys create store", importNew, "filesys compact store"}
	sorted  = kind{"sorted", "filesys create --type sorted store", importNew, "filesys compact store"}
	bundles = kind{"bundles", "mkdir store", "fct bundle export new store",
		`old=(store/*.bundle); fct bundle merge --output store "${old[@]}"; rm "${old[@]}"`}
	kinds = []kind{
		hashed, sorted, bundles,
		{"zstd", "filesys create --compress zstd store", importNew, "filesys compact store"},
		{"append", "filesys create --type append store", importNew, "filesys compact store"},
	}
)

// site is a server, and a directory with a store and the files that it should hold, in want.
type site struct {
	*s3test.Proxy
	t    *testing.T
	kind kind
	dir  string
	// url is the destination, $URL in scripts, and objects is where the server keeps it.
	url, objects string
	path         string
	random       *rand.ChaCha8
	files        int
}

func newSite(t *testing.T, k kind) *site {
	t.Parallel()
	s := &site{t: t, kind: k, dir: t.TempDir(), path: testkit.Path(t, "filesys", "fct", "seqfs"), random: rand.NewChaCha8([32]byte{})}
	s.Proxy = s3test.Start(t)
	s.url, s.objects = s.Place("some/store")
	s.sh("mkdir want; " + k.create)
	return s
}

func (s *site) command(script string) *exec.Cmd {
	command := testkit.Tool(s.t, "bash", "-euo", "pipefail", "-c", script)
	command.Dir, command.Env = s.dir, append(s.Env(), "PATH="+s.path, "URL="+s.url, "LC_ALL=C")
	return command
}

func (s *site) sh(script string) string {
	s.t.Helper()
	return testkit.Succeed(s.t, s.command(script))
}

// fails runs a script that must fail and say why, and returns all that it printed.
func (s *site) fails(script, why string) string {
	s.t.Helper()
	result := testkit.Finish(s.t, s.command(script))
	if result.Code == 0 || !strings.Contains(result.Stderr, why) {
		s.t.Errorf("%s: exit %d, want a failure with %q:\n%s", script, result.Code, why, result.Stderr)
	}
	return result.Stdout + result.Stderr
}

// start runs one command in the background, until the test ends at the latest.
func (s *site) start(line string) *exec.Cmd {
	command := s.command("exec " + line)
	s.check(command.Start())
	s.t.Cleanup(func() {
		_ = command.Process.Kill() // it may have ended
		_ = command.Wait()
	})
	return command
}

func (s *site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// write makes files of random bytes in dir and in want, and returns the last one's name.
func (s *site) write(dir string, count, size int) (name string) {
	contents := make([]byte, size)
	for range count {
		s.files++
		name = fmt.Sprintf("file-%05d", s.files)
		_, _ = s.random.Read(contents) // cannot fail
		s.check(os.WriteFile(filepath.Join(dir, name), contents, 0o644))
		s.check(os.WriteFile(filepath.Join(s.dir, "want", name), contents, 0o644))
	}
	return name
}

// add puts new files in the store, and returns the last one's name.
func (s *site) add(count, size int) string {
	s.t.Helper()
	s.check(os.Mkdir(filepath.Join(s.dir, "new"), 0o755))
	name := s.write(filepath.Join(s.dir, "new"), count, size)
	s.sh(s.kind.add + "; rm -r new")
	return name
}

func (s *site) push(flags string) (report remote.PushReport) {
	s.t.Helper()
	s.check(json.Unmarshal([]byte(s.sh("filesys push --json "+flags+" store $URL")), &report))
	return report
}

// mount mounts the destination as a machine of its own would.
func (s *site) mount(flags ...string) *testkit.Mounted {
	s.t.Helper()
	m := testkit.Prepare(s.t, s.url, append([]string{"--poll", "50ms"}, flags...)...)
	m.Env = s3test.Environment(s.URL, s.t.TempDir())
	m.Start()
	return m
}

// traffic returns the bytes that clients sent and received during work, as the proxy saw them.
func (s *site) traffic(work func()) (sent, received int64) {
	sent, received = s.Sent.Load(), s.Received.Load()
	work()
	return s.Sent.Load() - sent, s.Received.Load() - received
}

func (s *site) wantFiles(dir string) {
	s.t.Helper()
	s.sh("diff -rq want " + dir)
}

// wantStore checks a local store or a destination, without the cache.
func (s *site) wantStore(store string) {
	s.t.Helper()
	s.sh(fmt.Sprintf("filesys check --accurate %s; filesys export --cache-size 0 %[1]s out; diff -rq want out; rm -r out", store))
}

func (s *site) await(m *testkit.Mounted, name string) {
	s.t.Helper()
	testkit.Eventually(s.t, name+" to show", func() bool {
		_, err := os.Stat(m.Path(name))
		return err == nil
	})
}
