package report

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/seqfs/seqfs/bench/harness"
)

const (
	beginMark = "<!-- bench: begin -->"
	endMark   = "<!-- bench: end -->"
)

// WriteDocs replaces the marked section of a Markdown page with the results, and
// draws the chart into an SVG file of the same name beside it.
func WriteDocs(page string, results Results) error {
	if results.Size != "full" || len(results.Workloads) == 0 {
		return fmt.Errorf("only full-size results belong in %s; run the benchmarks with --size full", page)
	}
	text, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	before, rest, _ := strings.Cut(string(text), beginMark)
	_, after, found := strings.Cut(rest, endMark)
	if !found {
		return fmt.Errorf("%s has no place for the figures; add the lines %s and %s", page, beginMark, endMark)
	}
	chartPath := strings.TrimSuffix(page, filepath.Ext(page)) + ".svg"
	if err := replaceFile(chartPath, chart(results.Workloads)); err != nil {
		return err
	}
	section := markdown(results, filepath.Base(chartPath))
	return replaceFile(page, []byte(before+beginMark+"\n\n"+section+endMark+after))
}

func markdown(results Results, chartName string) string {
	var newest time.Time
	for _, result := range results.Workloads {
		if result.Date.After(newest) {
			newest = result.Date
		}
	}
	var out bytes.Buffer
	m := results.Machine
	fmt.Fprintf(&out, "Measured on %s: %s, %d cores, %s of memory, Linux %s, %s, %s.\n\n", newest.Format(time.DateOnly),
		m.CPU, m.Cores, quantity(m.Memory, harness.Bytes), m.Kernel, m.FileSystem, m.Go)
	fmt.Fprintf(&out, "![The speed of seqfs as a multiple of each peer's](%s)\n\n### Targets\n\n", chartName)
	verdicts(results.Workloads...).writeMarkdown(&out)
	for _, result := range results.Workloads {
		fmt.Fprintf(&out, "### %s\n\n%s. %s. Each side: %s.\n\n", result.Name, result.Title, rounds(result), result.Work)
		figures(result).writeMarkdown(&out)
	}
	return out.String()
}
