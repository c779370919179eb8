package sorted_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/seqfs/seqfs/segment/sorted"
)

func Example() {
	dir, _ := os.MkdirTemp("", "words")
	defer os.RemoveAll(dir)
	words, err := sorted.Open(dir, sorted.Options{Write: true, Create: true})
	if err != nil {
		log.Fatal(err)
	}
	defer words.Close()

	for english, french := range map[string]string{"one": "un", "two": "deux", "three": "trois"} {
		if err := words.Put([]byte(english), []byte(french)); err != nil {
			log.Fatal(err)
		}
	}
	_, err = words.Get([]byte("four"))
	fmt.Println(errors.Is(err, sorted.ErrNotFound))

	it := words.Iterate([]byte("t"))
	for it.Next() {
		value, err := it.Value()
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s\n", it.Key(), value)
	}
	fmt.Println(it.Err())
	// Output:
	// true
	// three: trois
	// two: deux
	// <nil>
}

func ExampleSegment_BulkWriter() {
	dir, _ := os.MkdirTemp("", "squares")
	defer os.RemoveAll(dir)
	squares, err := sorted.Open(dir, sorted.Options{Write: true, Create: true})
	if err != nil {
		log.Fatal(err)
	}
	defer squares.Close()

	bulk, err := squares.BulkWriter()
	if err != nil {
		log.Fatal(err)
	}
	defer bulk.Close()
	for n := range 1000 {
		if err := bulk.Put(fmt.Appendf(nil, "%03d", n), fmt.Append(nil, n*n)); err != nil {
			log.Fatal(err)
		}
	}
	if err := bulk.Commit(context.Background()); err != nil {
		log.Fatal(err)
	}
	value, err := squares.Get([]byte("012"))
	fmt.Println(string(value), err)
	// Output: 144 <nil>
}
