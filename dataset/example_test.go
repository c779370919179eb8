package dataset_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/seqfs/seqfs/dataset"
)

func Example() {
	dir, err := os.MkdirTemp("", "readings")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	if err := readings(context.Background(), dir); err != nil {
		fmt.Println(err)
	}
	// Output:
	// imported 2
	// {"time":"2024-01-16T06:00:00Z","station":"pier","wind":31}
}

func readings(ctx context.Context, dir string) error {
	if err := dataset.Create(dir, map[string]string{"type": "iseg", "format": "jsonl", "step": "daily"}); err != nil {
		return err
	}
	opened, err := dataset.Open(dir, dataset.Options{})
	if err != nil {
		return err
	}
	report, err := opened.Import(ctx, []string{"-"}, dataset.ImportOptions{Stdin: strings.NewReader(`
		{"time":"2024-01-15T06:00:00Z","station":"pier","wind":12}
		{"time":"2024-01-16T06:00:00Z","station":"pier","wind":31}`)})
	if err != nil {
		return err
	}
	fmt.Println("imported", report.Imported)
	return opened.WriteData(ctx, "reftime:=2024-01; wind:>20", os.Stdout)
}
