package bundle_test

import (
	"context"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"testing/fstest"

	"github.com/seqfs/seqfs/segment/bundle"
)

func Example() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	index, bundles := filepath.Join(dir, "index"), filepath.Join(dir, "bundles")
	if err := os.CopyFS(index, fstest.MapFS{"meta.json": {Data: []byte("{}")}, "old.idx": {}}); err != nil {
		log.Fatal(err)
	}

	exporter := bundle.Exporter{Source: index, Output: bundles, IndexName: "products"}
	paths, err := exporter.Commit(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	if err := bundle.Delete(paths[0], "old.idx"); err != nil {
		log.Fatal(err)
	}

	reader, err := bundle.Open(bundles, bundle.Options{IndexName: "products"})
	if err != nil {
		log.Fatal(err)
	}
	defer reader.Close()
	fmt.Println(fs.Glob(reader.FS(), "*"))
	meta, err := fs.ReadFile(reader.FS(), "meta.json")
	fmt.Println(string(meta), err)
	// Output:
	// [meta.json] <nil>
	// {} <nil>
}
