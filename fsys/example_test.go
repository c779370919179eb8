package fsys_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"os"
	"time"

	"github.com/seqfs/seqfs/fsys"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func temporaryStore(options fsys.Options) (store *fsys.FS, dir string) {
	dir, err := os.MkdirTemp("", "store")
	check(err)
	store, err = fsys.Create(dir, options)
	check(err)
	return store, dir
}

func Example() {
	dir, err := os.MkdirTemp("", "store")
	check(err)
	defer os.RemoveAll(dir)
	store, err := fsys.Create(dir, fsys.Options{})
	check(err)

	check(store.MkdirAll("notes/2026", 0o755))
	check(store.WriteFile("notes/2026/todo.txt", []byte("buy milk"), 0o644))
	check(store.Rename("notes", "archive"))
	contents, err := store.ReadFile("archive/2026/todo.txt")
	check(err)
	fmt.Println(string(contents))

	check(store.Close()) // makes it all durable
	// Output: buy milk
}

func ExampleFS_OpenFile() {
	store, dir := temporaryStore(fsys.Options{})
	defer os.RemoveAll(dir)
	defer store.Close()

	file, err := store.OpenFile("disk.img", os.O_RDWR|os.O_CREATE, 0o600)
	check(err)
	defer file.Close()
	_, err = file.WriteAt([]byte("far away"), 1<<40)
	check(err)
	attr, err := file.Stat()
	check(err)
	fmt.Println(attr.Size, attr.Allocated)
	// Output: 1099511627784 8
}

func ExampleFS_Scan() {
	store, dir := temporaryStore(fsys.Options{})
	defer os.RemoveAll(dir)
	defer store.Close()
	check(store.WriteFile("b", []byte("first"), 0o644))
	check(store.WriteFile("a", []byte("second"), 0o644))

	var contents []byte
	check(store.Scan(fsys.DataOrder, func(item fsys.Item) (err error) {
		contents, err = item.AppendContents(contents[:0])
		fmt.Printf("%s: %s\n", item.Path(), contents)
		return err
	}))
	// Output:
	// b: first
	// a: second
}

func ExampleFS_FS() {
	store, dir := temporaryStore(fsys.Options{})
	defer os.RemoveAll(dir)
	defer store.Close()
	check(store.WriteFile("index.html", nil, 0o644))
	check(store.WriteFile("style.css", nil, 0o644))

	fmt.Println(fs.Glob(store.FS(), "*.html"))
	// Output: [index.html] <nil>
}

func ExampleFS_Since() {
	store, dir := temporaryStore(fsys.Options{AppendOnly: true})
	defer os.RemoveAll(dir)
	defer store.Close()

	var last time.Time // a real job saves this between its runs
	for run, name := range []string{"monday.log", "tuesday.log"} {
		check(store.WriteFile(name, []byte("..."), 0o644))
		check(store.Since(context.Background(), last, func(item fsys.Item) error {
			fmt.Println("run", run, "gets", item.Path())
			last = item.Attr().Stamp
			return nil
		}))
	}
	// Output:
	// run 0 gets monday.log
	// run 1 gets tuesday.log
}

func ExampleFS_Follow() {
	writer, dir := temporaryStore(fsys.Options{AppendOnly: true})
	defer os.RemoveAll(dir)
	defer writer.Close()
	reader, err := fsys.Open(dir, fsys.Options{ReadOnly: true}) // as a rule in another process
	check(err)
	defer reader.Close()

	check(writer.WriteFile("news.txt", []byte("..."), 0o644))
	check(reader.Follow(context.Background(), time.Time{}, func(item fsys.Item) error {
		fmt.Println(item.Path())
		return fs.SkipAll // nil would wait for the next file
	}))
	// Output: news.txt
}

func ExampleOptions_at() {
	store, dir := temporaryStore(fsys.Options{})
	defer os.RemoveAll(dir)
	check(store.WriteFile("thesis.txt", []byte("three years"), 0o644))
	before := time.Now()
	check(store.Remove("thesis.txt"))
	check(store.Close())

	past, err := fsys.Open(dir, fsys.Options{At: before})
	check(err)
	defer past.Close()
	contents, err := past.ReadFile("thesis.txt")
	check(err)
	fmt.Println(string(contents))
	// Output: three years
}
