package mount_test

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestIndexInRAM(t *testing.T) {
	t.Parallel()
	m := mountNew(t, "hashed")
	shell(t, m.Dir, `touch {1..3000}`)
	m.Unmount()
	testkit.Run(t, "filesys", "reindex", m.Store)
	for option, mapped := range map[string]bool{"defaults": true, "index_in_ram": false} {
		m := testkit.Mount(t, m.Store, "-o", option)
		expect(t, "files", len(manifest(t, m.Dir)), 3000)
		maps := read(t, fmt.Sprintf("/proc/%d/maps", m.Status().PID))
		expect(t, "the index is mapped with "+option, strings.Contains(maps, filepath.Join(m.Store, "fs.dir")), mapped)
		m.Unmount()
	}
}

func TestNoDataCache(t *testing.T) {
	testkit.NeedTool(t, "fincore")
	t.Parallel()
	if kind := shell(t, t.TempDir(), `stat -f -c %T .`); kind == "tmpfs\n" {
		t.Skip("on a tmpfs the cache is the file")
	}
	const size = 64 << 20
	m := mountNew(t, "hashed", "-o", "no_data_cache")
	for _, work := range []string{`head -c $1 /dev/zero >file; sync file`, `cmp file <(head -c $1 /dev/zero)`} {
		shell(t, m.Dir, work, strconv.Itoa(size))
		cached, err := strconv.Atoi(strings.TrimSpace(shell(t, m.Store, `fincore -nb -o RES fs.data`)))
		must(t, err)
		if cached > size/2 {
			t.Errorf("%d bytes of the data file are cached after: %s", cached, work)
		}
		m.Remount()
	}
}

func TestReadAhead(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	m := mountNew(t, "hashed", "-o", "read_ahead=4MiB")
	expect(t, "KiB", shell(t, m.Dir, `cat "/sys/class/bdi/$(mountpoint -d .)/read_ahead_kb"`), "4096\n")
}

func TestOwnerOptions(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	dir := scratch(t)
	shell(t, dir, `filesys create store; echo text | filesys put store file; mkdir mnt; seqfs mount -o allow_other,uid=65534,gid=65534 store mnt`)
	shellAs(t, plainUser, dir, `echo more >>mnt/file; echo new >mnt/new; same "$(stat -c %u:%g mnt mnt/* | sort -u)" 65534:65534`)
	shell(t, dir, `seqfs unmount mnt; seqfs mount store mnt; same "$(stat -c %u mnt/file mnt/new | xargs)" "0 65534"`)
}
