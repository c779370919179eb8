package mount_test

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/control"
	"github.com/seqfs/seqfs/internal/testkit"
)

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &value))
	return value
}

func TestStatus(t *testing.T) {
	t.Parallel()
	m := mountNew(t, "hashed", neverSync)
	shell(t, m.Dir, `mkdir dir; head -c 1M /dev/zero >dir/live; head -c 2M /dev/zero >dead; rm dead`)
	all := decode[[]control.Status](t, testkit.Run(t, "seqfs", "status", "--json"))
	listed := slices.IndexFunc(all, func(s control.Status) bool { return s.MountPoint == m.Dir })
	if listed < 0 {
		t.Fatalf("%s is not among %+v", m.Dir, all)
	}
	for _, s := range []control.Status{
		all[listed],
		decode[control.Status](t, testkit.Run(t, "seqfs", "status", "--json", m.Dir)),
		decode[control.Status](t, read(t, m.Path(".seqfs/status.json"))),
	} {
		expect(t, "store, type and state", [3]string{s.Store, s.Type, s.State}, [3]string{m.Store, "hashed", "serving"})
		expect(t, "files, directories and errors", [3]int64{s.Files, s.Directories, s.Errors}, [3]int64{1, 1, 0})
		expect(t, "live, dead and unsynced MiB", [3]int64{s.LiveBytes >> 20, s.DeadBytes >> 20, s.UnsyncedBytes >> 20}, [3]int64{1, 2, 3})
		expect(t, "the log names the mount", strings.Contains(read(t, s.Log), "on "+m.Dir), true)
		expect(t, "metrics", s.Metrics, "")
	}
	shell(t, "/", `seqfs status | grep -E "^$1 +$2 +hashed +read-write +1 +3(\.0)? MiB +2(\.0)? MiB +3(\.0)? MiB +0 +/"`, m.Dir, m.Store)
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	m := mountNew(t, "hashed", "--metrics", "0")
	write(t, m.Path("file"), "text")
	address := decode[control.Status](t, testkit.Run(t, "seqfs", "status", "--json", m.Dir)).Metrics
	if !strings.HasPrefix(address, "127.0.0.1:") {
		t.Fatalf("a bare port listens on %q", address)
	}
	response, err := http.Get("http://" + address + "/metrics")
	must(t, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	must(t, err)
	for _, line := range []string{
		"seqfs_files 1", "seqfs_written_bytes_total 4", "seqfs_errors_total 0", "seqfs_failed 0",
		`seqfs_requests_total{operation="create"} 1`, "# TYPE seqfs_dead_bytes gauge", "# TYPE process_open_fds gauge",
	} {
		expect(t, "the page has "+line, strings.Contains(string(page), "\n"+line+"\n"), true)
	}
}
