package archive_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/seqfs/seqfs/archive"
)

func Example() {
	dir, err := os.MkdirTemp("", "archive")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)

	notes, err := archive.Open(filepath.Join(dir, "notes.ar"), archive.Options{Write: true})
	if err != nil {
		panic(err)
	}
	defer notes.Close()
	for _, text := range []string{"a first draft", "the final text"} {
		if err := notes.Add(archive.Header{Name: "note", Comment: "for Monday", Gzip: true}, strings.NewReader(text)); err != nil {
			panic(err)
		}
	}
	element, err := notes.Find("note")
	if err != nil {
		panic(err)
	}
	fmt.Printf("%s, %d bytes: ", element.Comment, element.Size)
	if _, err := element.WriteTo(os.Stdout); err != nil {
		panic(err)
	}
	// Output: for Monday, 14 bytes: the final text
}
