package dataset_test

import (
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/dataset/specimen"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
)

// counting shows a directory under another name, and counts the names that a reader touches.
type counting struct {
	disk.Backend
	name, dir string
	names     int
}

func (c *counting) real(path string) string {
	c.names++
	return filepath.Join(c.dir, strings.TrimPrefix(path, c.name))
}

func (c *counting) Stat(path string) (disk.Info, error) { return disk.Stat(c.real(path)) }

func (c *counting) OpenFile(path string, flag int, perm fs.FileMode) (disk.File, error) {
	return disk.OpenFile(c.real(path), flag, perm)
}

func (c *counting) ReadDir(path string) ([]disk.Entry, error) {
	entries, err := disk.ReadDir(c.real(path))
	c.names += len(entries)
	return entries, err
}

func TestOneDayCostsTheSameInALargerDataset(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		var costs []int
		for _, days := range []int{2, 100} {
			memory := crashdisk.New(crashdisk.Options{})
			defer memory.Close()
			check(t, dataset.Create(memory.Path("d"), l.settings()))
			var input []byte
			for day := range days {
				input = append(input, specimen.Field{Time: today.AddDate(0, 0, -day), Values: 4}.GRIB1()...)
			}
			open(t, memory.Path("d")).add(input)
			counter := &counting{name: memory.Root() + "-counted", dir: memory.Path("d")}
			defer disk.Attach(counter.name, counter)()
			equal(t, "size", len(read(t, open(t, counter.name).tree(), ".seqfs/query/reftime:=yesterday")), len(input)/days)
			costs = append(costs, counter.names)
		}
		equal(t, "names touched among 100 segments", costs[1], costs[0])
	})
}
