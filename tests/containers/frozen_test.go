package containers_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// The files under testdata/v1 were written by the first release, and are never made again.
func TestFrozenFiles(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, `cp "$1"/{kvseq,hindex,archive}/* .; gunzip variable.kv.gz`, filepath.Join(testkit.Root(t), "testdata", "v1"))
	var numbers strings.Builder
	for n := 1; n <= 4000; n++ {
		fmt.Fprintln(&numbers, n)
	}
	const everyKey = "variable.kv 68656c6c6f '' 00ff2f 626c6f636b73 73747265616d6564 6472616674"
	everyValue := "bonjourthe empty key" + numbers.String() + string(make([]byte, 1<<20+5)) + "after the checkpoint"
	for _, c := range [][2]string{
		{"fct list -l --deleted --hex variable.kv | tr -s ' '", ` 4096 live 3 68656c6c6f
 4123 live 7 68656c6c6f
 4154 live 13 
 4186 live 0 00ff2f
 4200 deleted 4 676f6e65
 4227 live 18893 626c6f636b73
 23155 live 1048581 73747265616d6564
 1072283 live 20 6472616674
`},
		{"fct get --pointer variable.kv 4096 4200", "oldsoon"},
		{"fct superblock variable.kv | grep -o 'BATCH.*\\|WORDS'", "WORDS\nBATCH: -42\n"},
		{"fct get --hex " + everyKey, everyValue},
		{"fct get --index hashed.hx --hex " + everyKey, everyValue},
		{"fct get --index narrow.hx --hex " + everyKey, everyValue},
		{"fct rollback variable.kv", "dropped 1 entry (44 B), back to byte 1072283\n"},
		{"fct list short-fixed.kv; fct get short-fixed.kv a bb", "a\nbb\nonetwo"},
		{"fct list fixed-short.kv; fct get fixed-short.kv k1 k2", "k1\nk2\nshort"},
		{"fct list preallocated.kv; fct get preallocated.kv job newer", "job\nnewer\ndonesame"},
		{"fct list alone.hx | wc -l; fct get alone.hx $(seq -f k%g 30 | grep -vx k7) | xargs",
			"29\n1 2 3 4 5 6 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30\n"},
		{"fct archive list -l notes.ar | cut -c 14- | tr -s ' '", ` 5 none 2001-09-09T01:46:40Z note # a draft
 18893 none 1960-01-01T00:00:00Z dir/numbers
 2097157 gzip 1970-01-01T00:00:00Z zeros
 6 gzip 2001-09-09T01:46:41Z note
`},
		{"fct archive get --offset 64 notes.ar; fct archive get notes.ar note dir/numbers zeros",
			"firstsecond" + numbers.String() + string(make([]byte, 2<<20+5))},
		{"for file in *.kv *.ar; do filesys check --accurate $file | cut -d: -f1; done | uniq", "ok\n"},
	} {
		if got := shell(t, dir, c[0]); got != c[1] {
			t.Errorf("%s\nprinted %.400q\nwant    %.400q", c[0], got, c[1])
		}
	}
}
