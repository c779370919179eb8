package mount_test

import (
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// refusing is for scripts that try bad mounts. Each must name its cause and its
// remedy, exit with the code given, and change nothing.
const refusing = `
	filesys create store; mkdir mnt
	state() { find . -printf '%p %s\n' | sort; find . -type f -exec cksum {} +; grep -F "$PWD" /proc/self/mounts || true; }
	fails() { # CODE CAUSE REMEDY COMMAND...
		local before said code=0
		before=$(state); said=$("${@:4}" 2>&1) || code=$?
		[[ $code == "$1" && $said == *"$2"* && $said == *"$3"* ]] || { echo "${*:4}: exit $code: $said" >&2; return 1; }
		same "$(state)" "$before"
	}
`

func TestBadMounts(t *testing.T) {
	t.Parallel()
	shell(t, scratch(t), refusing+`
		mkdir full plain; echo text | tee file full/file >plain/file
		fails 1 "does not exist" "--create" seqfs mount store missing
		fails 1 "not empty" "name an empty directory" seqfs mount store full
		fails 1 "not empty" "name an empty directory" seqfs mount --create new full
		fails 1 "not a directory" "name an empty directory" seqfs mount store file
		fails 1 "missing" "create" seqfs mount missing mnt
		fails 1 "plain" "filesys" seqfs mount plain mnt
		fails 1 "plain" "filesys" seqfs mount --create plain new/mnt
		fails 1 "file" "filesys" seqfs mount file mnt
		fails 1 "overlap" "beside the store" seqfs mount --create mnt/store mnt
		fails 1 "type hashed, not append" "leave out the type" seqfs mount --create=append store mnt
		fails 1 "inside the mount" "elsewhere" seqfs mount --log mnt/log store mnt
		fails 1 "cannot serve metrics" "PORT" seqfs mount --create --metrics 99999 new mnt
		fails 2 "unknown mount option" "allow_other" seqfs mount -o alow_other store mnt
		fails 2 "uid=" "1000" seqfs mount -o uid=-1 store mnt
		fails 2 "03/04/2026" "2026-" seqfs mount --at 03/04/2026 store mnt
		fails 2 "2026-02-30" "90m" seqfs mount --at 2026-02-30 store mnt
		fails 1 "not a seqfs mount" "seqfs status" seqfs unmount mnt

		cp -a store newer; "$1" superblock newer/fs.data --force --set "$2" >/dev/null
		fails 1 "newer" "upgrade" seqfs mount newer mnt

		seqfs mount store mnt
		fails 1 "name its mount point" "/mnt" seqfs unmount store
		fails 1 "the store behind it" "/store" "$3" stat mnt
		fails 2 "equals sign" "create=append" seqfs mount --create append log second
		fails 1 "already mounted" "seqfs unmount" seqfs mount --ro store mnt
		fails 1 "in use" "seqfs unmount" seqfs mount --create store second`, testkit.Binary(t, "fct"), "FSYSVER=99", testkit.Binary(t, "filesys"))
}

// TestMachineWithoutFUSE runs alone, as its namespaces would keep other tests' mounts alive.
func TestMachineWithoutFUSE(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.NeedTool(t, "unshare", "setpriv", "fusermount3")
	shell(t, homeOf(t, plainUser), refusing+`
		lacking() { unshare -m bash -ec "$1"'; exec "$@"' bash "${@:2}"; }
		user=(setpriv --reuid 65534 --regid 65534 --clear-groups)
		no_helper='mount --bind /dev/null "$(realpath "$(type -P fusermount3)")"'
		no_device='mount -t tmpfs tmpfs /dev; mknod -m 666 /dev/null c 1 3'
		fails 1 /dev/fuse "modprobe fuse" lacking "$no_device" seqfs mount --create new mnt
		fails 1 /dev/fuse "chmod 666" lacking "$no_device; mknod -m 600 /dev/fuse c 10 229" "${user[@]}" seqfs mount --create new mnt
		fails 1 fusermount3 "fuse3 package" lacking "$no_helper" "${user[@]}" seqfs mount --create new mnt
		lacking "$no_helper" bash -ec 'seqfs mount store mnt; echo text >mnt/file; seqfs unmount mnt'
		same "$(filesys cat store file)" text`)
}
