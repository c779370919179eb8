package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/bench/harness"
)

func result(name string, ours float64) harness.Result {
	return harness.Result{
		Name: name, Rounds: 1, Sides: []string{"seqfs", "a<b"},
		Figures: []harness.Figure{
			{Metric: "find", Side: "seqfs", Unit: harness.Seconds, Median: ours},
			{Metric: "find", Side: "a<b", Unit: harness.Seconds, Median: 1.5},
		},
		Verdicts: []harness.Verdict{{Target: harness.Beats("find", "seqfs", 2, "a<b"), Unit: harness.Seconds, Peer: "a<b", Reached: 1.5 / ours, Met: ours <= 0.75}},
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestUpdateReplacesOneWorkloadAndKeepsTheRest(t *testing.T) {
	all := []harness.Workload{{Name: "s/first"}, {Name: "s/second"}}
	path := filepath.Join(t.TempDir(), "results.json")
	check(t, Results{Size: "full", Workloads: []harness.Result{result("s/first", 1), result("s/second", 2)}}.Save(path))
	results, err := Load(path)
	check(t, err)
	results.Update(result("s/first", 3), all)
	if w := results.Workloads; len(w) != 2 || w[0].Figures[0].Median != 3 || w[1].Figures[0].Median != 2 {
		t.Errorf("workloads = %+v", w)
	}
}

func TestWriteDocsReplacesOnlyTheMarkedSection(t *testing.T) {
	page := filepath.Join(t.TempDir(), "page.md")
	check(t, os.WriteFile(page, []byte("before\n"+beginMark+"\nstale\n"+endMark+"\nafter\n"), 0o644))
	results := Results{Size: "full", Workloads: []harness.Result{result("s/fast", 0.25), result("s/slow", 1)}}
	check(t, WriteDocs(page, results))
	text, err := os.ReadFile(page)
	check(t, err)
	for _, want := range []string{
		"before\n" + beginMark, endMark + "\nafter\n", "(page.svg)", "| seqfs | 250 ms |", "| a<b | 1.5 s (6x) |",
		"| 6x as fast as a<b | at least 2x | met |", "| 1.5x as fast as a<b | at least 2x | MISSED |",
	} {
		if !strings.Contains(string(text), want) || strings.Contains(string(text), "stale") {
			t.Fatalf("want %q and nothing stale in:\n%s", want, text)
		}
	}

	svg, err := os.ReadFile(strings.TrimSuffix(page, ".md") + ".svg")
	check(t, err)
	var drawing struct {
		Rects []struct{} `xml:"rect"`
	}
	check(t, xml.Unmarshal(svg, &drawing))
	if len(drawing.Rects) != 3 {
		t.Errorf("%d rectangles, want a background and two bars", len(drawing.Rects))
	}

	results.Size = "tiny"
	if WriteDocs(page, results) == nil {
		t.Error("tiny results were written into the manual")
	}
}
