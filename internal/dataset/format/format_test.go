package format

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/seqfs/seqfs/internal/dataset/specimen"
)

var (
	noon     = time.Date(2024, 3, 5, 12, 0, 0, 0, time.UTC)
	field    = specimen.Field{Time: noon, Parameter: 130, Level: 500, Values: 4}
	messages = map[string][][]byte{
		"grib": {field.GRIB1(), field.GRIB2(0), field.GRIB2(1, 3, 1, 50)},
		"bufr": {specimen.BUFR(2, noon, 1, 0), specimen.BUFR(3, noon, 1, 0), specimen.BUFR(4, noon, 1, 0)},
	}
	texts = map[string]string{
		"vm2":   "202403051200,1,158,12.5,,,000\n20240305120030,2,158,,,é,\n",
		"jsonl": "{\"time\":\"2024-03-05T12:00:00Z\",\"place\":\"Forlì\"}\n{\"time\":1709640030,\"n\":[1, 2]}\n",
	}
)

func scan(t testing.TB, name string, contents []byte) (sound, bad []Message) {
	pattern, _ := ParseTimePattern("%Y%m%d")
	input := Input{ReaderAt: bytes.NewReader(contents), Size: int64(len(contents)), Name: string(contents[:min(len(contents), 20)]), ModTime: noon}
	err := Named(name).Scan(input, Options{TimeField: "time", TimeUnit: time.Second, TimePattern: pattern}, func(m *Message) error {
		kept := *m
		if kept.Data = slices.Clone(m.Data); m.Err == nil {
			sound = append(sound, kept)
		} else {
			bad = append(bad, kept)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return sound, bad
}

func TestPaddingAndBulletinHeadersAreSkipped(t *testing.T) {
	for name, parts := range messages {
		for _, filler := range []string{"", "\x00\x00\x00", "\r\r\n\x03\x01\r\r\n123\r\r\nHGRIB1 EGRR 051200 BUFR PART\r\r\n", strings.Repeat("\x00", windowSize-2)} {
			sound, bad := scan(t, name, []byte(filler+string(bytes.Join(parts, []byte(filler)))+filler))
			if len(bad) > 0 || !slices.EqualFunc(sound, parts, func(m Message, want []byte) bool { return bytes.Equal(m.Data, want) && m.Time.Equal(noon) }) {
				t.Errorf("%s with %.20q: %d sound, and %+v", name, filler, len(sound), bad)
			}
		}
	}
}

func TestACutMessageCostsNoOther(t *testing.T) {
	for name, parts := range messages {
		for _, part := range parts {
			for length := 8; length < len(part); length++ {
				sound, bad := scan(t, name, slices.Concat(parts[0], part[:length], parts[1], part[:length]))
				if len(sound) != 2 || len(bad) != 2 || bad[0].Offset != int64(len(parts[0])) || !bytes.Equal(sound[1].Data, parts[1]) {
					t.Fatalf("%s cut at %d: %d sound, and %+v", name, length, len(sound), bad)
				}
			}
		}
	}
}

func TestTextHoweverItWasSaved(t *testing.T) {
	for name, plain := range texts {
		wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)
		for _, saved := range []string{plain, "\uFEFF" + plain, wide, "# caf\xe9\n" + plain, strings.ReplaceAll(plain, "\n", " \r\n\r\n\t"), strings.TrimSpace(plain)} {
			sound, bad := scan(t, name, []byte(saved))
			if len(bad) > 0 || len(sound) != 2 || string(sound[0].Data)+string(sound[1].Data) != plain || sound[1].Time.Sub(noon) != 30*time.Second {
				t.Errorf("%q: %+v, and %+v", saved, sound, bad)
			}
		}
	}
}

func TestBadInputIsNamed(t *testing.T) {
	for _, tc := range [][3]string{
		{"grib", texts["vm2"], "not a GRIB file"}, {"bufr", string(field.GRIB1()), "looks like GRIB"}, {"vm2", "\x1f\x8b\x08\x00", "gzip"},
		{"vm2", "202402301200,1,2,3,,,", "impossible date 2024-02-30"}, {"vm2", "202403051200,1,2,3", "7 fields"}, {"vm2", "202403051200,1,2,x,,,", "not a number"},
		{"jsonl", `{"time":"2023-02-29"}`, "impossible date"}, {"jsonl", `{"at":1}`, `no field "time"`}, {"jsonl", `{"time":1709640030000}`, "time unit = ms"},
		{"jsonl", `{"time":20240305}`, "could be a date"}, {"jsonl", `{"time":1,`, "not one whole JSON object"}, {"jsonl", "{\"time\":1,\"a\":\"\xe9\"}", "not UTF-8"},
		{"file", "20241305", "impossible date"}, {"vm2", strings.Repeat("1", 16<<20+1), "16 MiB"},
	} {
		if sound, bad := scan(t, tc[0], []byte(tc[1])); len(sound) > 0 || len(bad) != 1 || !strings.Contains(bad[0].Err.Error(), tc[2]) {
			t.Errorf("%.40q as %s: %d sound, and %.200v", tc[1], tc[0], len(sound), fmt.Sprint(bad))
		}
	}
}

// fuzz holds a scanner to this: what it accepts scans alone as the same datum.
func fuzz(f *testing.F, name string) {
	f.Add([]byte(texts[name] + "20240305"))
	for _, message := range messages[name] {
		f.Add(slices.Concat(message, message))
	}
	f.Fuzz(func(t *testing.T, contents []byte) {
		sound, _ := scan(t, name, contents)
		for _, m := range sound {
			again, bad := scan(t, name, m.Data)
			if len(again) != 1 || len(bad) > 0 || !bytes.Equal(again[0].Data, m.Data) || !again[0].Time.Equal(m.Time) || !slices.Equal(again[0].Items, m.Items) {
				t.Errorf("%+v scans alone as %+v and %+v", m, again, bad)
			}
			if year := m.Time.Year(); year < 1 || year > 9999 {
				t.Errorf("accepted the time %v", m.Time)
			}
		}
	})
}

func FuzzGRIB(f *testing.F)  { fuzz(f, "grib") }
func FuzzBUFR(f *testing.F)  { fuzz(f, "bufr") }
func FuzzVM2(f *testing.F)   { fuzz(f, "vm2") }
func FuzzJSONL(f *testing.F) { fuzz(f, "jsonl") }
func FuzzFile(f *testing.F)  { fuzz(f, "file") }
