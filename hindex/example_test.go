package hindex_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/seqfs/seqfs/hindex"
	"github.com/seqfs/seqfs/kvseq"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func ExampleTable() {
	table, err := hindex.New(hindex.Layout{Cells: 100, StoreHashes: true}, nil)
	check(err)
	check(table.Put([]byte("answer"), 42))
	fmt.Println(table.Get([]byte("answer")))
	// Output: 42 true <nil>
}

func ExampleIndex() {
	dir, err := os.MkdirTemp("", "hindex")
	check(err)
	defer os.RemoveAll(dir)
	dataPath, indexPath := filepath.Join(dir, "words.kv"), filepath.Join(dir, "words.hx")
	ctx := context.Background()

	check(kvseq.Create(dataPath, kvseq.Layout{}))
	data, err := kvseq.Open(dataPath, kvseq.Options{Write: true})
	check(err)
	check(hindex.Build(ctx, indexPath, data, hindex.Layout{Cells: 10000, StoreHashes: true}, nil))
	index, err := hindex.OpenIndex(indexPath, data, hindex.Options{Write: true})
	check(err)

	_, err = data.Append([]byte("hello"), []byte("bonjour"))
	check(err)
	check(data.Checkpoint())
	check(index.Update(ctx))

	entry, err := index.Find([]byte("hello"))
	check(err)
	_, err = entry.WriteTo(os.Stdout)
	check(err)
	check(index.Close())
	check(data.Close())
	// Output: bonjour
}
