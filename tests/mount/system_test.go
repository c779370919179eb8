package mount_test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/testkit"
)

// TestMountCommandAndFstab installs the commands in a mount namespace of its own, in
// the two ways that mount(8) can find them. It runs alone, as the namespace would
// keep other tests' mounts alive.
func TestMountCommandAndFstab(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.NeedTool(t, "mount.fuse3", "findmnt", "setpriv")
	for name, install := range map[string]string{
		"by mount.fuse": `[[ ! -e /sbin/mount.fuse.seqfs ]] || mount --bind /sbin/mount.fuse3 /sbin/mount.fuse.seqfs
			mount -t tmpfs tmpfs /usr/local/sbin; ln -s "$seqfs" /usr/local/sbin/`,
		"as packaged": `mkdir layer; ln -s "$seqfs" layer/mount.fuse.seqfs; mount -t overlay -o "lowerdir=$PWD/layer:/sbin/" overlay /sbin/`,
	} {
		t.Run(name, func(t *testing.T) {
			command := script(t, scratch(t), `
				seqfs=$(type -P seqfs)
				mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/log
				`+install+`
				trap 'for dir in mnt view; do seqfs unmount --force $dir 2>/dev/null || true; done' EXIT
				filesys create "my store"; mkdir mnt view

				mount -t fuse.seqfs "my store" mnt
				echo text >mnt/file
				same "$(findmnt -no SOURCE mnt) $(findmnt -no FSTYPE mnt)" "$PWD/my store fuse.seqfs"
				same "$(df --output=source mnt | tail -1)" "$PWD/my store"
				findmnt -no OPTIONS mnt | grep 'rw,nosuid,nodev,.*default_permissions'
				seqfs status mnt | grep -E "^log: +/var/log/seqfs/"
				umount mnt
				refused "unknown mount option" mount -t fuse.seqfs -o nonsense "my store" mnt
				refused "missing" mount -t fuse.seqfs missing mnt
				if [[ -d layer ]]; then mount --fake -t fuse.seqfs "my store" mnt; refused "not a mountpoint" mountpoint mnt; fi

				{
					echo "$PWD/my\040store $PWD/mnt fuse.seqfs defaults,noatime,nofail,_netdev,x-systemd.automount,x-systemd.requires=a.service 0 0"
					echo "$PWD/my\040store $PWD/view fuse.seqfs ro,allow_other,noexec,uid=12,gid=34,index_in_ram 0 0"
				} >fstab
				mount --fstab fstab -a; mount --fstab fstab -a
				same "$(grep -c " $PWD/.* fuse.seqfs " /proc/self/mounts)" 2
				same "$(cat mnt/file view/file | xargs) $(stat -c %u:%g mnt/file view/file | xargs)" "text text 0:0 12:34"
				findmnt -no OPTIONS view | grep 'ro,.*noexec.*allow_other'
				refused "Read-only" touch view/new
				umount mnt view
				mount --fstab fstab "$PWD/mnt"; cat mnt/file; umount mnt
				filesys check "my store"

				install -d -o 65534 -g 65534 home; cd home
				HOME=$PWD setpriv --reuid 65534 --regid 65534 --clear-groups bash -ec '
					filesys create store; mkdir mnt
					echo "$PWD/store $PWD/mnt fuse.seqfs user,noauto,noatime 0 0" >fstab
					mount --fstab fstab "$PWD/mnt"; trap "seqfs unmount mnt" EXIT
					echo text >mnt/file'
				same "$(filesys cat store file)" text`)
			command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
			succeed(t, command)
		})
	}
}

// unitCommands returns what systemd would run for a packaged unit, with the system's
// directories moved under dir.
func unitCommands(t *testing.T, unit, dir string) (commands []*exec.Cmd) {
	text := strings.NewReplacer("%i", "photos", "=/var/lib/", "="+dir+"/lib/", "=/mnt/", "="+dir+"/mnt/").
		Replace(read(t, filepath.Join(testkit.Root(t), "packaging/systemd", unit)))
	variables := map[string]string{}
	for line := range strings.Lines(text) {
		switch key, value, _ := strings.Cut(line, "="); key {
		case "Environment":
			for setting := range strings.FieldsSeq(value) {
				name, value, _ := strings.Cut(setting, "=")
				variables[name] = value
			}
		case "ExecStart":
			words := strings.Fields(os.Expand(value, func(name string) string { return variables[name] }))
			commands = append(commands, testkit.Command(t, filepath.Base(words[0]), words[1:]...))
		}
	}
	return commands
}

func TestSystemdUnits(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	dir := scratch(t)
	manager, err := net.ListenPacket("unixgram", filepath.Join(dir, "notify"))
	must(t, err)
	defer manager.Close()
	service, journal := unitCommands(t, "seqfs@.service", dir)[0], &strings.Builder{}
	service.Env, service.Stderr = append(os.Environ(), "NOTIFY_SOCKET="+manager.LocalAddr().String()), journal
	must(t, service.Start())
	must(t, manager.SetReadDeadline(time.Now().Add(time.Minute)))
	message := make([]byte, 100)
	n, _, err := manager.ReadFrom(message)
	must(t, err)
	expect(t, "notification", string(message[:n]), "READY=1")

	write(t, filepath.Join(dir, "mnt/photos/file"), "text")
	for _, step := range unitCommands(t, "seqfs-maintain@.service", dir) {
		testkit.Succeed(t, step)
	}
	must(t, service.Process.Signal(syscall.SIGTERM))
	must(t, service.Wait())
	for _, event := range []string{" mounted ", " compacted ", " unmounted"} {
		expect(t, "the journal says"+event, strings.Contains(journal.String(), event), true)
	}
	shell(t, dir, `same "$(filesys cat lib/seqfs/photos file) $(ls -A mnt/photos)" "text "`)
}
