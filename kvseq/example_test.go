package kvseq_test

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/seqfs/seqfs/kvseq"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func Example() {
	dir, err := os.MkdirTemp("", "kvseq")
	check(err)
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "jobs.kv")

	check(kvseq.Create(path, kvseq.Layout{Value: kvseq.Preallocated(16), DeleteFlag: true}))
	file, err := kvseq.Open(path, kvseq.Options{Write: true})
	check(err)

	job, err := file.Append([]byte("job-1"), []byte("waiting"))
	check(err)
	check(file.SetValue(job, []byte("done")))
	check(file.Checkpoint())

	_, err = file.Append([]byte("job-2"), []byte("a mistake"))
	check(err)
	check(file.Rollback())

	for entry, err := range file.Entries(kvseq.First) {
		check(err)
		value, err := entry.Value()
		check(err)
		fmt.Printf("%d %s: %s\n", entry.Pointer, entry.Key, value)
	}
	check(file.Close())
	// Output: 4096 job-1: done
}
