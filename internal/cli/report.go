package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/maint"
)

// PrintReport prints what a maintenance job found, as JSON if asked. It returns
// an [ExitFlawed] error if any of it is damage.
func PrintReport(cmd *cobra.Command, report maint.Report, dryRun bool) error {
	out := Out(cmd)
	var err error
	if out.JSON {
		if report.Findings == nil {
			report.Findings = []maint.Finding{}
		}
		err = out.Encode(report)
	} else {
		for _, finding := range report.Findings {
			printFinding(out, finding)
		}
		out.Printf("%s\n", summary(report, dryRun))
	}
	var damaged int64
	for _, finding := range report.Findings {
		if finding.Damage {
			damaged++
		}
	}
	if damaged > 0 {
		return Flawedf("found damage in %s", Count(damaged, "place", "places"))
	}
	return err
}

func printFinding(out *Output, finding maint.Finding) {
	line := finding.Path + ": " + strings.Join(finding.States, ", ")
	if finding.Detail != "" {
		line += ": " + finding.Detail
	}
	if finding.Action != "" {
		line += "; " + finding.Action
	}
	if finding.Remedy != "" {
		line += "; run: " + strings.TrimPrefix(finding.Remedy, "run: ")
	}
	out.Printf("%s\n", out.Safe(line))
}

func summary(report maint.Report, dryRun bool) string {
	text := "ok"
	if report.Damaged() {
		text = "damaged"
	}
	text += ": " + Count(report.Files, "file", "files")
	if report.BytesBefore > 0 {
		text += ", " + FormatSize(report.BytesBefore)
	}
	if report.BytesAfter > 0 && report.BytesAfter != report.BytesBefore {
		text += " before, " + FormatSize(report.BytesAfter) + " after"
	}
	if dryRun {
		text += " (dry run: nothing was changed)"
	}
	return text
}
