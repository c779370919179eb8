package remote_test

import (
	"bytes"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/internal/testkit/s3test"
	"github.com/seqfs/seqfs/internal/timespec"
)

func TestPlainBundleObjectMounts(t *testing.T) {
	s := newSite(t, bundles)
	s.write(filepath.Join(s.dir, "store"), 20, 400<<10)
	s.url, s.objects = s.Place("index.bundle")
	s.sh("cp $(fct bundle export store made) " + s.objects)
	var m *testkit.Mounted
	if _, received := s.traffic(func() {
		m = s.mount()
		s.sh("cmp want/file-00010 " + m.Path("file-00010"))
	}); received > 3*mib {
		t.Errorf("reading one file of twenty fetched %d bytes", received)
	}
	s.wantFiles(m.Dir)
	s.wantStore("$URL")
}

func TestHistoryIsReadFromTheDestination(t *testing.T) {
	s := newSite(t, hashed)
	s.add(2, 100)
	then := timespec.Format(time.Now())
	s.sh("filesys rm store file-00001")
	s.push("")
	s.sh("filesys export --at " + then + " $URL then")
	s.wantFiles("then")
	s.wantFiles(s.mount("--at", then).Dir)
}

func TestOneBundleIsPushedAndPulled(t *testing.T) {
	s := newSite(t, bundles)
	s.add(3, 1000)
	s.sh("filesys push store/*.bundle $URL")
	m := s.mount()
	s.wantFiles(m.Dir)
	s.sh("filesys pull $URL copy.bundle; fct bundle delete store/*.bundle file-00002; rm want/file-00002; filesys push store/*.bundle $URL")
	testkit.Eventually(t, "the deletion to show", func() bool { return s.command("diff -rq want "+m.Dir).Run() == nil })
	s.sh("filesys pull $URL copy.bundle")
	s.wantStore("copy.bundle")
}

func TestOutageGivesEIOAndTheMountRecovers(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{hashed, sorted, bundles} {
		t.Run(k.name, func(t *testing.T) {
			s := newSite(t, k)
			cached := s.add(1, 100)
			s.add(8, 512<<10)
			s.push("")
			m := s.mount("--outage", "300ms")
			s.sh("cat " + m.Path(cached))
			for _, fault := range []s3test.Fault{s3test.Throttle, s3test.Hang} {
				s.Inject(s3test.Always(fault))
				if _, err := os.ReadFile(m.Path("file-00006")); !errors.Is(err, syscall.EIO) {
					t.Errorf("a read during fault %d: %v, want EIO", fault, err)
				}
				s.sh("cmp want/" + cached + " " + m.Path(cached))
			}
			s.Inject(nil)
			s.wantFiles(m.Dir)
			added := s.add(1, 100)
			s.push("")
			s.await(m, added)
			if log := m.Log(); !strings.Contains(log, "gave up after 300ms") || strings.Contains(log, s3test.AccessKey) {
				t.Errorf("the log should name the outage, and no key:\n%s", log)
			}
			s.Inject(s3test.Always(s3test.Hang))
			m.Unmount()
		})
	}
}

func TestDamagedObjectsAreErrorsUntilSentAgain(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]string{
		"changed": `printf damage | dd of="$largest" bs=1 seek=2000000 conv=notrunc`,
		"short":   `truncate -s 2000000 "$largest"`,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, hashed)
			s.add(10, 300<<10)
			s.push("")
			s.add(1, 100) // which puts the index in another object
			s.push("")
			s.sh("largest=$(find " + s.objects + " -type f -size +2M); " + damage)
			m := s.mount()
			failed := 0
			for _, name := range strings.Fields(s.sh("ls want")) {
				want, err := os.ReadFile(filepath.Join(s.dir, "want", name))
				s.check(err)
				if got, err := os.ReadFile(m.Path(name)); errors.Is(err, syscall.EIO) {
					failed++
				} else if err != nil || !bytes.Equal(got, want) {
					t.Errorf("%s gave %d bytes that differ: %v", name, len(got), err)
				}
			}
			// A cut also takes the record of the directory, which all files need.
			if failed == 0 || name == "changed" && failed > 2 || !strings.Contains(m.Log(), "objects/") {
				t.Errorf("%d of 11 files gave EIO, and the log says:\n%s", failed, m.Log())
			}
			s.fails("filesys check --accurate $URL", "")
			s.fails("filesys pull $URL copy", "push --verify")
			if report := s.push("--verify"); report.DamagedObjects != 1 {
				t.Errorf("push --verify: %+v", report)
			}
			testkit.Eventually(t, "the mended files to read", func() bool { return s.command("diff -rq want "+m.Dir).Run() == nil })
			s.sh("filesys pull $URL copy")
			s.wantStore("copy")
		})
	}
}

func TestCacheIsReusedAndKeepsItsLimit(t *testing.T) {
	s := newSite(t, hashed)
	s.add(400, 32<<10)
	s.push("")
	var requests atomic.Int64
	s.Inject(func(r *http.Request) s3test.Fault {
		if strings.Contains(r.URL.Path, "/objects/") {
			requests.Add(1)
		}
		return s3test.None
	})
	read := func(flags ...string) int64 {
		requests.Store(0)
		m := s.mount(flags...)
		s.wantFiles(m.Dir)
		m.Unmount()
		return requests.Load()
	}
	cache, small := filepath.Join(s.dir, "cache"), filepath.Join(s.dir, "small")
	if cold, warm := read("--cache-dir", cache), read("--cache-dir", cache); cold == 0 || cold > 40 || warm > 0 {
		t.Errorf("reading 400 files took %d requests, and from the cache %d", cold, warm)
	}
	s.sh(`for file in cache/*; do printf damage | dd of=$file bs=1 seek=10 conv=notrunc; done`)
	if read("--cache-dir", cache) == 0 {
		t.Error("a damaged cache was believed")
	}
	read("--cache-dir", small, "--cache-size", "2M")
	if used, _ := strconv.Atoi(strings.Fields(s.sh("du -cB1 small/* | tail -1"))[0]); used == 0 || used > 2*mib {
		t.Errorf("a cache of 2 MiB takes %d bytes", used)
	}
}

func TestMistakesFailWithTheirCause(t *testing.T) {
	s := newSite(t, hashed)
	testkit.NeedFUSE(t)
	s.push("")
	s.sh("mkdir mnt")
	t.Cleanup(func() { testkit.Try(t, "seqfs", "unmount", "--force", filepath.Join(s.dir, "mnt")) })
	closed, err := s3test.FreeAddress()
	s.check(err)
	for mistake, why := range map[string]string{
		"AWS_SECRET_ACCESS_KEY=wrong-secret":        "check the credentials",
		"AWS_ACCESS_KEY_ID=wrong-access-key":        "check the credentials",
		"AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY=": "no credentials were found",
		"URL=s3://missing/store":                    "the bucket missing does not exist",
		"AWS_ENDPOINT_URL=http://" + closed:         "connection refused",
	} {
		for _, line := range []string{"filesys push store $URL", "filesys pull $URL copy", "filesys ls $URL", "seqfs mount $URL mnt"} {
			before := s.Requests.Load()
			said := s.fails("export "+mistake+"; "+line, why)
			if tries := s.Requests.Load() - before; tries > 1 || strings.Contains(said, "-secret") || strings.Contains(said, "-access-key") {
				t.Errorf("%s %s made %d requests, and said: %s", mistake, line, tries, said)
			}
		}
	}
	s.fails("seqfs mount s3://bucket/nothing mnt", "nothing")
	s.fails("echo | filesys put $URL file", "filesys pull")
	s.sh("test ! -e copy")
}
