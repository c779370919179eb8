// Package keyname gives every key, of any bytes and any length, one file name.
//
// "%", "/", control characters and bytes that are not UTF-8 become %XX in upper
// case, as does the first dot of ".", ".." and ".seqfs". The empty key is "%". A
// key whose name would pass 255 bytes gets a short name: the start of its name,
// "%~", and 32 hex digits of its SHA-256.
package keyname

import (
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	maxName    = 255
	shortMark  = "%~"
	digestSize = 16
	maxStart   = maxName - len(shortMark) - 2*digestSize
)

// Encode returns the file name of a key.
func Encode(key string) string {
	switch key {
	case "":
		return "%"
	case ".", "..", ".seqfs":
		return "%2E" + key[1:]
	}
	name, start := make([]byte, 0, maxName+12), 0
	for rest := key; rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		if r == '%' || r == '/' || unicode.IsControl(r) || r == utf8.RuneError && size == 1 {
			const digits = "0123456789ABCDEF"
			for _, b := range []byte(rest[:size]) {
				name = append(name, '%', digits[b>>4], digits[b&15])
			}
		} else {
			name = append(name, rest[:size]...)
		}
		rest = rest[size:]
		if len(name) <= maxStart {
			start = len(name)
		} else if len(name) > maxName {
			digest := sha256.Sum256([]byte(key))
			return string(name[:start]) + shortMark + hex.EncodeToString(digest[:digestSize])
		}
	}
	return string(name)
}

// Decode returns the key that has this name. It reports false for a short name
// (see [Shortened]) and for a name that [Encode] never gives, such as "%41" or
// "50%": no key has two names.
func Decode(name string) (key string, ok bool) {
	if name == "%" {
		return "", true
	}
	key, err := url.PathUnescape(name)
	if err != nil || Encode(key) != name {
		return "", false
	}
	return key, true
}

// Shortened reports whether name is a short name, and how its key begins. The
// key is the one with that prefix for which [Encode] gives name.
func Shortened(name string) (prefix string, ok bool) {
	start, digest, found := strings.Cut(name, shortMark)
	if !found || len(digest) != 2*digestSize {
		return "", false
	}
	prefix, err := url.PathUnescape(start)
	return prefix, err == nil
}
