package cli_test

import "testing"

// A store that a crash has left is the one that a writer changes merely by opening it.
func TestDryRunChangesNoByte(t *testing.T) {
	for name, tc := range map[string]struct{ kind, crash string }{
		"no index":  {"hashed", "rm -r s/fs.idx s/fs.dir"},
		"torn tail": {"append", "echo torn >>s/fs.data"},
		"sorted":    {"sorted", "echo torn >>s/000001.delta"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			got := shell(t, t.TempDir(), `
				mkdir src; seq 1000 >src/a; filesys create --type "$1" s; filesys import s src >/dev/null; `+tc.crash+`
				state() { find s -type f ! -name '*.lock' -printf '%p %T@ ' -exec cksum {} \; | sort; }
				state >before
				filesys rm -n s a; filesys mv -n s a b; filesys put -n s a src/a; filesys import -n s src
				{ filesys compact -n s; filesys compact -n --to new s; filesys reindex -n s; filesys repair -n s; } >/dev/null
				state | diff before -; ls`, tc.kind)
			want := "a\nwould move a to b\nwould replace a\nwould import 1 file and 0 directories, 3.8 KiB, replacing 1 file\nbefore\ns\nsrc\n"
			if got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}
