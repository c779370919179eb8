package keyname

import (
	"strings"
	"testing"
)

func TestNames(t *testing.T) {
	for key, name := range map[string]string{
		"": "%", ".": "%2E", "..": "%2E.", ".seqfs": "%2Eseqfs", "...": "...", ".profile": ".profile",
		"a/b": "a%2Fb", "50%": "50%25", "two words+": "two words+", "größe": "größe", "\x00\n\xff": "%00%0A%FF",
		strings.Repeat("k", 255): strings.Repeat("k", 255),
	} {
		if got := Encode(key); got != name {
			t.Errorf("Encode(%q) = %q, want %q", key, got, name)
		}
		if got, ok := Decode(name); !ok || got != key {
			t.Errorf("Decode(%q) = %q, %v; want %q", name, got, ok, key)
		}
	}
}

func TestNoKeyHasTwoNames(t *testing.T) {
	for _, name := range []string{"", ".", "..", ".seqfs", "%41", "%2f", "50%", "%2", "a\n", "%2E%2E"} {
		if key, ok := Decode(name); ok {
			t.Errorf("Decode(%q) = %q, whose name is %q", name, key, Encode(key))
		}
	}
}

func FuzzEveryKeyIsReachable(f *testing.F) {
	for _, seed := range []string{"a/b", strings.Repeat("k", 256), strings.Repeat("/", 86), strings.Repeat("é\xff", 20_000)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, key string) {
		name := Encode(key)
		if name == "" || len(name) > maxName || strings.ContainsAny(name, "/\x00") || name == Encode(key+"x") {
			t.Fatalf("%q has the unusable name %q", key, name)
		}
		decoded, whole := Decode(name)
		prefix, short := Shortened(name)
		if whole == short || whole && decoded != key || short && (prefix == "" || !strings.HasPrefix(key, prefix)) {
			t.Fatalf("%q does not lead back to %q", name, key)
		}
	})
}
