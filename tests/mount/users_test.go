package mount_test

import (
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestPrivateMountKeepsOthersOut(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	home := homeOf(t, plainUser)
	shellAs(t, plainUser, home, `umask 0; seqfs mount --create store mnt; chmod 777 mnt; echo secret >mnt/file; seq 100000 >mnt/dead; rm mnt/dead; sync mnt`)
	shellAs(t, otherUser, home, `
		refused "Permission denied" ls mnt
		refused "Permission denied" cat mnt/file
		refused "Permission denied" cat store/fs.data
		refused "permission denied" filesys cat store file
		refused "permission denied" filesys compact store
		refused "belongs to user 65534" seqfs status mnt
		refused "belongs to user 65534" seqfs unmount --force mnt
		seqfs status | grep -E "^$PWD/mnt .* unknown"`)
	// The daemon refuses by itself, where the owner has opened the store to readers.
	shellAs(t, plainUser, home, `chmod -R go+rX store`)
	shellAs(t, otherUser, home, `refused "belongs to user 65534" filesys compact store; (($(stat -c %s store/fs.data) > 500000))`)
	shell(t, home, `filesys compact store; seqfs unmount mnt; filesys compact store; same "$(find store ! -uid 65534)" ""`)
	shellAs(t, plainUser, home, `seqfs mount store mnt; same "$(cat mnt/file)" secret; filesys compact store; seqfs unmount mnt`)
}

func TestSharedMountKeepsFileModes(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	dir := scratch(t)
	shell(t, dir, `
		seqfs mount --create -o allow_other store mnt; cd mnt
		echo text | tee public private >grouped; chmod 600 private; chgrp 65534 grouped; chmod 660 grouped
		mkdir -m 700 closed; mkdir -m 1777 sticky; mkdir -m 2777 team; chgrp 77 team; echo text >sticky/roots
		for file in appended truncated emptied allocated given; do echo text >$file; chmod 6777 $file; done
		cp "$(type -P id)" id; chmod 4755 id
		chown 12 given`)
	shellAs(t, plainUser, dir, `
		cd mnt
		same "$(cat public)" text; echo more >>grouped
		refused "Permission denied" cat private
		refused "Permission denied" ls closed
		refused "Permission denied" touch new
		refused "Permission denied" rm -f public
		refused "Permission denied" truncate -s 0 public
		refused "not permitted" chmod 777 public
		refused "not permitted" rm -f sticky/roots
		refused "Permission denied" cat .seqfs/status.json
		echo text >sticky/mine; mkdir team/dir
		refused "not permitted" chown 0 sticky/mine
		same "$(./id -u)" 65534
		echo more >>appended; truncate -s 1 truncated; : >emptied; fallocate -l 1M allocated
		exec 3>sticky/created; chmod 6755 sticky/created; echo text >&3`)
	shell(t, dir, `
		for round in cached stored; do
			same "$(cd mnt; stat -c %a appended truncated emptied allocated given sticky/created | xargs)" "777 777 777 777 777 755"
			same "$(cd mnt; stat -c '%u:%g %a' sticky/mine team/dir | xargs)" "65534:65534 644 65534:77 2755"
			seqfs unmount mnt; seqfs mount store mnt
		done`)
}
