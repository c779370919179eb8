package coverage

import (
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/dataset"
)

func TestGapsStandOut(t *testing.T) {
	var periods []dataset.Period
	for day := range 300 {
		start := time.Date(2023, 1, 3+day, 0, 0, 0, 0, time.UTC)
		p := dataset.Period{Start: start, End: start.AddDate(0, 0, 1), Count: 10, Archived: day < 4}
		if day == 9 {
			p.Count = 4
		}
		if day < 27 || day > 31 {
			periods = append(periods, p)
		}
	}
	chart := Of("daily", periods)
	want := `2023-01   aaaa#####+#################..
2023-02 ...#########################
2023-03 to 2023-09: all there
2023-10 #############################`
	if got := strings.Join(chart.Rows, "\n"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	if len(chart.Gaps) != 1 || chart.Gaps[0].Periods != 5 || chart.Gaps[0].Start.Day() != 30 || chart.Gaps[0].End.Day() != 4 {
		t.Errorf("the gaps are %+v", chart.Gaps)
	}
	if rows := Of("monthly", periods).Rows; len(rows) != 1 || rows[0] != "2023 ##########" {
		t.Errorf("by month: %q", rows)
	}
}
