package mount_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// everydayCases run in a directory of a mount, with a sample tree as $1. Each check
// runs after the work, and again after a remount.
var everydayCases = []struct{ name, work, check string }{
	{
		"rsync", `rsync -aH "$1/" .; rsync -aHI "$1/" .; rsync -aHI --inplace "$1/" .`,
		`same "$(rsync -aHnci "$1/" .)" ""`,
	},
	{
		"old dates", `cp -a "$1/large" copied; tar -C "$1" -c large a | tar -x; sleep 2`,
		`same "$(date -r copied +%F) $(date -r large +%F) $(date -r a/file0 +%F) $(date -r a +%F)" "2001-02-03 2001-02-03 2001-02-03 2001-02-03"`,
	},
	{
		"hole at the end", `printf ab >../../holey; truncate -s +9M ../../holey; cp ../../holey one; cp one two`,
		`for copy in one two; do cmp ../../holey $copy; (($(du -k $copy | cut -f1) <= 4)); done`,
	},
	{
		"du and sparse tar", `head -c 1M "$1/large" >random`,
		`same "$(du -k random | cut -f1)" 1024; tar --sparse -c random | tar -xO | cmp - <(head -c 1M "$1/large")`,
	},
	{
		"git", `git init -q repo; cp -a "$1/a" "$1/symlink" repo; git -C repo add .; git -C repo commit -qm first
			echo more >>repo/a/file0; git -C repo commit -qam second; git -C repo gc -q; git clone -q repo clone`,
		`for repo in repo clone; do git -C $repo fsck --strict; same "$(git -C $repo status -s)" ""; done; diff -r repo/a clone/a`,
	},
	{
		"sqlite", `for mode in delete wal; do
				sqlite3 $mode.db "pragma journal_mode=$mode; pragma mmap_size=100000000; create table t(n integer primary key, b);
					insert into t select value, randomblob(200) from generate_series(1, 30000); create index i on t(b);
					delete from t where n % 3 = 0; vacuum; update t set b = zeroblob(300) where n % 100 = 1"
			done`,
		`for mode in delete wal; do
			same "$(sqlite3 $mode.db 'pragma integrity_check; pragma journal_mode; select count(*) from t' | xargs)" "ok $mode 20000"
		done`,
	},
	{
		"saving", `echo old >text; echo new words >text.tmp; sync text.tmp; mv text.tmp text; sync .; sed -i s/words/text/ text`,
		`same "$(cat text) $(ls -A)" "new text text"`,
	},
	{
		"nested names", `mkdir -p d/d/d/d/d/d; for dir in $(find d); do echo >$dir/f; done`,
		`same "$(find . 2>&1 | wc -l) $(find . -printf '%i\n' | sort -u | wc -l)" "13 13"`,
	},
	{
		"odd names", `for name in $'\xfe' $'\xff' $'a\nb' -dash; do printf %s "$name" >"./$name"; done`,
		`names=(*); same "${names[*]}" $'-dash a\nb \xfe \xff'; for name in *; do same "$(cat "./$name")" "$name"; done`,
	},
}

func TestEverydayTools(t *testing.T) {
	testkit.NeedTool(t, "rsync", "git", "sqlite3")
	t.Parallel()
	const gitSetup = "export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test; "
	source := sampleTree(t)
	for _, c := range everydayCases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			m := mountNew(t, "hashed")
			must(t, os.Mkdir(m.Path("work"), 0o755))
			shell(t, m.Path("work"), gitSetup+c.work+"\n"+c.check, source)
			remountUnchanged(t, m)
			shell(t, m.Path("work"), gitSetup+c.check, source)
		})
	}
}

func TestFirstCommands(t *testing.T) {
	t.Parallel()
	dir, source := scratch(t), sampleTree(t)
	shell(t, dir, `
		seqfs mount --create store mnt
		cp -a "$1" mnt/tree
		seqfs unmount mnt
		cp -a store copy
		same "$(stat -c %a store)" 700
		(($(find store -type f | wc -l) < 10))
		refused "is not a seqfs mount" seqfs status mnt

		seqfs mount copy mnt
		cmp "$1/large" mnt/tree/large
		kill -9 "$(seqfs status --json mnt | grep -oP '"pid": *\K\d+')"
		seqfs mount copy mnt`, source)
	expectSameLines(t, "the copied store", manifest(t, filepath.Join(dir, "mnt/tree")), manifest(t, source))
}

func TestFullDisk(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	dir := scratch(t)
	mountTmpfs(t, filepath.Join(dir, "disk"), "size=64m")
	shell(t, dir, `
		head -c 1M /dev/urandom >piece
		seqfs mount --create disk/store mnt
		trap 'seqfs unmount --force mnt' EXIT
		whole() { for name in "$@"; do cmp piece "mnt/$name"; done; }
		for n in {1..70}; do cp piece mnt/$n 2>said || break; done
		grep -q "No space left on device" said
		((n > 50))
		whole $(seq $((n - 1)))
		refused "No space left on device" cp piece mnt/another
		(($(df -k --output=avail mnt | tail -1) < 1024))

		refused "--to" filesys compact disk/store
		seqfs unmount mnt
		refused "--to" filesys compact disk/store
		filesys check --accurate disk/store
		seqfs mount disk/store mnt
		whole $(seq $((n - 1)))

		# What is left must fit in the room that was held back, a 32nd of the disk.
		find mnt -type f ! -name 1 -delete
		seqfs unmount mnt; seqfs mount disk/store mnt
		filesys compact disk/store
		(($(du -sm disk | cut -f1) < 24))
		for n in {2..30}; do cp piece mnt/$n; done
		seqfs unmount mnt; seqfs mount disk/store mnt
		whole {1..30}
		filesys check --accurate disk/store`)
}

func TestCompactionMeetsDamage(t *testing.T) {
	t.Parallel()
	shell(t, scratch(t), `
		seqfs mount --create store mnt
		cp -a "$1" mnt/tree; echo "a sentence to damage" >mnt/victim; echo last >mnt/last
		seqfs unmount mnt
		at=$(grep -abo "sentence to damage" store/fs.data | cut -d: -f1)
		printf X | dd of=store/fs.data bs=1 seek="$at" conv=notrunc status=none
		intact() { diff -r --no-dereference -x fifo "$1" mnt/tree; same "$(cat mnt/last)" last; }

		seqfs mount store mnt
		refused "Input/output error" cat mnt/victim
		seqfs status mnt | grep -E "last error:.*fs.data.*filesys repair"
		refused victim filesys compact store
		refused "filesys repair" filesys compact store
		intact "$1"
		log=$(seqfs status mnt | awk '$1 == "log:" { print $2 }')
		seqfs unmount mnt
		grep "fs.data" "$log"; rm "$log"

		refused victim filesys repair store
		filesys compact store
		seqfs mount store mnt
		intact "$1"`, sampleTree(t))
}
