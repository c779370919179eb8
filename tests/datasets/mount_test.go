package datasets_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/internal/testkit/s3test"
)

func eachLayout(t *testing.T, test func(t *testing.T, flags string)) {
	for _, flags := range []string{"--type iseg", "--type simple --segments dir"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			test(t, flags)
		})
	}
}

// mounted makes a dataset "d", and mounts it on "m" in the directory that it returns.
func mounted(t *testing.T, flags string, sources ...string) (string, *testkit.Mounted) {
	dir := t.TempDir()
	shell(t, dir, "filesys create "+flags+` d; [ $# = 0 ] || filesys import d "$@"`, sources...)
	mount := testkit.Mount(t, filepath.Join(dir, "d"))
	if err := os.Symlink(mount.Dir, filepath.Join(dir, "m")); err != nil {
		t.Fatal(err)
	}
	return dir, mount
}

func TestEcCodesReadsTheMount(t *testing.T) {
	testkit.NeedTool(t, "grib_ls", "bufr_ls")
	for format, skipped := range map[string]string{"grib": "era5-levels-corrupted.grib", "bufr": "gts_synop_bulletins.bufr"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			dir, _ := mounted(t, "--type simple --step yearly --format "+format)
			// Each message's keys and values, as ecCodes reads them from the originals and from each view.
			expect(t, dir, `keys() { "$1"_ls -p "$2" "${@:3}" | grep -E '^[1-4]  ' | tr -s ' ' | sort; }
				files=$(ls "$3"/*."$1" | grep -v "$4")
				cp $files m/.seqfs/import/
				keys "$1" "$2" $files >want
				keys "$1" "$2" m/*/*."$1" | cmp - want
				keys "$1" "$2" m/.seqfs/items/*/*/* | cmp - want
				keys "$1" "$2" 'm/.seqfs/query/reftime:>1900' | cmp - want
				[ $(wc -l <want) = $(filesys query d | wc -l) ] && [ -s want ] && ls m/.seqfs/import`, "",
				format, map[string]string{"grib": "edition,dataDate,dataTime,totalLength,md5Headers", "bufr": "edition,typicalDate,totalLength,numberOfSubsets"}[format],
				testkit.SharedData(t, format), skipped)
		})
	}
}

func TestMountedViews(t *testing.T) {
	eachLayout(t, func(t *testing.T, flags string) {
		dir, _ := mounted(t, flags+" --format grib --step daily", testkit.SharedData(t, "grib", "forecast_monthly_ukmo.grib"))
		expect(t, dir, "ls -A m; find m/ -type f | wc -l; stat -c %s m/2016/01-09.grib; ls m/.seqfs/items/2016/01-09 | wc -l", "2015\n2016\n8\n7854\n21\n")
		expect(t, dir, `q='reftime:=2016-01; proddef:GRIB:nn=9 or GRIB:nn=10'; filesys query --data d "$q" >want
			cmp want "m/.seqfs/query/$q"; stat -c %s "m/.seqfs/query/$q" m/.seqfs/query/reftime:=1999
			tail -c +1000 want | cmp - <(dd status=none bs=999 skip=1 if="m/.seqfs/query/$q")
			cat m/.seqfs/query/level:g00 2>&1 || true`, "2244\n0\ncat: 'm/.seqfs/query/level:g00': Invalid argument\n")

		// A file that is open keeps its bytes through a deletion and a repack.
		expect(t, dir, `filesys cat d 2016/01-09.grib >before; exec 3<m/2016/01-09.grib
			items=(m/.seqfs/items/2016/01-09/*); cp "${items[0]}" saved; rm "${items[@]:0:2}"
			stat -c %s m/2016/01-09.grib; filesys repack d | grep -c rewrote; cmp before - <&3
			filesys cat d 2016/01-09.grib | cmp - m/2016/01-09.grib`, "7106\n1\n")

		// Each new state of a file that is held open is a new node, which the kernel forgets as it finds it.
		expect(t, dir, `for item in $(ls m/.seqfs/items/2016/01-25/* | head -15); do
			exec 3<m/2016/01-25.grib; rm $item; wc -c <m/2016/01-25.grib; done | tail -1`, "2244\n")

		// What another process changes shows at once.
		expect(t, dir, `filesys import d saved >/dev/null; stat -c %s m/2016/01-09.grib; tail -c 374 m/2016/01-09.grib | cmp - saved
			filesys rm --query reftime:=2015 d >/dev/null; [ ! -e m/2015/12-09.grib ]
			rm -r m/.seqfs/items/2016/01-17; echo 'archive age = 1' >>d/config; filesys repack d >/dev/null; cd m; echo */*`,
			"7480\n2016/01-01.grib 2016/01-09.grib 2016/01-25.grib 2016/02-01.grib\n")
		expect(t, dir, `for change in 'rm -f m/2016/01-01.grib' 'touch m/2016/new' 'mkdir m/.seqfs/import/dir' 'tee -a m/2016/01-01.grib' 'mv m/2016 m/2017'; do
			$change </dev/null 2>/dev/null && echo "$change"; done; filesys check --accurate d | cut -d: -f1`, "ok\n")
	})
}

func TestCloseFailsIfAnythingIsRejected(t *testing.T) {
	dir, mount := mounted(t, "--type iseg --format grib --step daily")
	expect(t, dir, `cp "$1" m/.seqfs/import/ 2>&1 | grep -c 'failed to close' || true; stat -c %s m/2017/01-01.grib`, "1\n22068\n",
		testkit.SharedData(t, "grib", "era5-levels-corrupted.grib"))
	if log := mount.Log(); !strings.Contains(log, "era5-levels-corrupted.grib: offset 0") {
		t.Errorf("the log does not name the message:\n%s", log)
	}
}

func TestWaysToCopyIn(t *testing.T) {
	testkit.NeedTool(t, "rsync")
	dir, _ := mounted(t, "--type simple --format vm2 --step single")
	expect(t, dir, `line() { echo "20240115000$1,1,158,1,,,"; }; into=m/.seqfs/import
		line 1 >a; cp -p a $into; line 2 >a; cp a $into; line 3 >a; mv a $into; line 4 >a; rsync a $into/
		{ line 5 | cat; line 6 | cat; } >$into/a; line 7 >>$into/a
		cut -c 12 m/all.vm2 | xargs; ls -A $into`, "1 2 3 4 5 6 7\n")

	dir, _ = mounted(t, "--type iseg --format file --step monthly")
	expect(t, dir, `seq 100000 >report.txt; touch -d 2020-05-06T07:08:09Z report.txt; cp -p report.txt m/.seqfs/import/
		cmp report.txt m/.seqfs/items/2020/05/20200506T070809_*_report.txt; filesys query d | wc -l`, "1\n")
}

func TestArkimetsDatasetsMountUntouched(t *testing.T) {
	dir := t.TempDir()
	const inventory = `find . -printf '%p %s %T@\n' | sort; find . -type f | sort | xargs cat | sha256sum`
	shell(t, dir, `tar -xzf "$1"`, testkit.SharedData(t, "arkimet", "datasets.tar.gz"))
	before := shell(t, dir, inventory)
	for _, name := range []string{"iseg", "simple", "archived", "gz"} {
		store := filepath.Join(dir, name)
		mount := testkit.Mount(t, store)
		expect(t, t.TempDir(), `items=("$1"/.seqfs/items/*/*/*); filesys export "$2" out >/dev/null; diff -r out "$1"
			printf '%s\t%s\t%s\t%s\n' "${2##*/}" ${#items[@]} $(cat "$1"/*/*.grib | wc -c) $(sha256sum "${items[@]}" | cut -c -64 | sort | sha256sum | cut -c -64) |
				grep -cxFf - "$3"
			rm -f "${items[0]}" 2>&1 | grep -c Read-only || true
			filesys put "$2" name </dev/null 2>&1 | grep -c 'filesys import NEW' || true`, "1\n1\n1\n",
			mount.Dir, store, testkit.SharedData(t, "arkimet", "expected.tsv"))
		mount.Unmount()
	}
	if after := shell(t, dir, inventory); after != before {
		t.Errorf("their files changed from\n%s\nto\n%s", before, after)
	}
}

func TestPushMountAndPull(t *testing.T) {
	for _, flags := range []string{"--type iseg", "--type iseg --segments dir", "--type simple", "--type simple --segments dir --manifest sqlite"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			const agree = `filesys query --data d >want; for copy in pushed pulled; do
				filesys query --data $copy | cmp - want; filesys check --accurate $copy | cut -d: -f1 | tail -1; done`
			expect(t, dir, fmt.Sprintf(`exec 3>&1 >/dev/null; filesys create %s --format vm2 --step daily --archive-age 1 d
				printf '2024011%%d0000,1,158,1,,,\n' 5 6 | filesys import d -; filesys repack d
				printf '2024011%%d0100,%%d,158,1,,,\n' 6 1 7 1 7 2 | filesys import d -; filesys rm --query area:VM2,2 d
				filesys push d pushed; filesys pull pushed pulled; exec >&3; `, flags)+agree, "ok\nok\n")
			mount := testkit.Mount(t, filepath.Join(dir, "pushed"), "--poll", "100ms")
			expect(t, dir, `cat "$1"/2024/* | cmp - want; echo 202401170200,3,158,1,,, | filesys import d - >/dev/null
				{ filesys push d pushed; filesys repack d; filesys push d pushed; filesys pull pushed pulled; } >/dev/null; `+agree, "ok\nok\n", mount.Dir)
			testkit.Eventually(t, "the mount shows the new push", func() bool {
				contents, _ := os.ReadFile(mount.Path("2024", "01-17.vm2"))
				return string(contents) == "202401170100,1,158,1,,,\n202401170200,3,158,1,,,\n"
			})
		})
	}
}

func TestArkimetsDatasetsCanBePushed(t *testing.T) {
	expect(t, t.TempDir(), `tar -xzf "$1"; for name in iseg simple gz; do
		filesys push $name pushed-$name >/dev/null; filesys pull pushed-$name pulled-$name >/dev/null
		filesys query --data pushed-$name | wc -c; filesys query --data pulled-$name | wc -c; done | uniq`, "56100\n62832\n",
		testkit.SharedData(t, "arkimet", "datasets.tar.gz"))
}

func TestDatasetsInObjectStorage(t *testing.T) {
	server := s3test.Start(t)
	server.Use(t)
	url, _ := server.Place("weather data")
	dir := t.TempDir()
	expect(t, dir, `{ filesys create --type iseg --format grib --step daily d; filesys import d "$2"; filesys push d "$1"; filesys pull "$1" pulled; } >/dev/null
		filesys query --data d reftime:=2016-01 >want; filesys query --data "$1" reftime:=2016-01 | cmp - want
		filesys stat --json "$1" | grep -c '"count":168'; filesys import --json pulled "$2" --ignore-duplicates | grep -c '"duplicates":168'`, "1\n1\n",
		url, testkit.SharedData(t, "grib", "forecast_monthly_ukmo.grib"))
	expect(t, dir, `cat "$1"/2016/01-*.grib | cmp - want; cmp want "$1"/.seqfs/query/reftime:=2016-01; wc -c <want`, "31416\n", testkit.Mount(t, url).Dir)
}
