package cli

import (
	"cmp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/seqfs/seqfs/maint"
)

// Job is what a report is read in the light of.
type Job struct {
	DryRun bool
	// Measured says what the sizes cover, if that is not all of the store's files.
	Measured string
	// Caveat says what the job has not looked at.
	Caveat string
}

// PrintReport prints what a maintenance job found, as JSON if asked. It returns
// an [ExitFlawed] error if any of it is damage.
func PrintReport(cmd *cobra.Command, report maint.Report, job Job) error {
	out := Out(cmd)
	if report.BytesAfter == 0 && !slices.ContainsFunc(report.Findings, func(f maint.Finding) bool { return f.Action != "" }) {
		report.BytesAfter = report.BytesBefore
	}
	var err error
	if out.JSON {
		if report.Findings == nil {
			report.Findings = []maint.Finding{}
		}
		err = out.Encode(struct {
			maint.Report
			DryRun bool `json:"dry_run"`
		}{report, job.DryRun})
	} else {
		for _, finding := range report.Findings {
			printFinding(out, finding)
		}
		out.Printf("%s\n", summary(report, job))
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

func summary(report maint.Report, job Job) string {
	text := "ok"
	if report.Damaged() {
		text = "damaged"
	}
	text += ": " + Count(report.Files, "file", "files")
	if report.BytesBefore > 0 {
		text += ", " + FormatSize(report.BytesBefore) + " " + cmp.Or(job.Measured, "on disk")
	}
	if report.BytesAfter > 0 && report.BytesAfter != report.BytesBefore {
		text += " before, " + FormatSize(report.BytesAfter) + " after"
	}
	if job.DryRun {
		text += " (dry run: nothing was changed)"
	}
	if job.Caveat != "" {
		text += "; " + job.Caveat
	}
	return text
}
