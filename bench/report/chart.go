package report

import (
	"bytes"
	"fmt"
	"html"
	"math"

	"github.com/seqfs/seqfs/bench/harness"
)

// The chart's layout, in pixels.
const (
	chartWidth = 980
	plotLeft   = 500
	plotWidth  = 410
	plotTop    = 70
	rowHeight  = 20
)

// The axis runs between these powers of two. A bar past an end is cut; its label is not.
const lowestPower, highestPower = -2, 5

func position(speed float64) float64 {
	power := min(max(math.Log2(speed), lowestPower), highestPower)
	return plotLeft + plotWidth*(power-lowestPower)/(highestPower-lowestPower)
}

// chart draws a bar for each target that is a speed relative to a peer.
func chart(results []harness.Result) []byte {
	var bars bytes.Buffer
	y := plotTop
	for _, result := range results {
		for _, v := range result.Verdicts {
			if v.Rule == harness.RuleBeats && v.Unit == harness.Seconds {
				drawBar(&bars, y, result.Name, v)
				y += rowHeight
			}
		}
	}
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="22" font-size="15" font-weight="bold">Speed as a multiple of the peer's</text>
<text x="10" y="40" fill="#555">Logarithmic scale. The black mark is the target; an orange bar misses it.</text>
`, chartWidth, y+10)
	for power := lowestPower; power <= highestPower; power++ {
		speed := math.Pow(2, float64(power))
		fmt.Fprintf(&svg, `<path d="M%.1f %dV%d" stroke="#ddd"/><text x="%.1[1]f" y="%[4]d" text-anchor="middle" fill="#555">%s</text>`+"\n",
			position(speed), plotTop-4, y, plotTop-10, ratio(speed))
	}
	svg.Write(bars.Bytes())
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}

func drawBar(svg *bytes.Buffer, y int, workload string, v harness.Verdict) {
	colour := "#e08214"
	if v.Met {
		colour = "#2c7fb8"
	}
	even, end, goal := position(1), position(v.Reached), position(v.Goal)
	label := fmt.Sprintf("%s, %s: %s against %s", workload, v.Metric, v.Side, v.Peer)
	fmt.Fprintf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text>`, plotLeft-10, y+14, html.EscapeString(label))
	fmt.Fprintf(svg, `<rect x="%.1f" y="%d" width="%.1f" height="14" fill="%s"/>`, min(even, end), y+3, math.Abs(end-even), colour)
	fmt.Fprintf(svg, `<path d="M%.1f %dv18" stroke="black" stroke-width="2"/>`, goal, y+1)
	fmt.Fprintf(svg, `<text x="%.1f" y="%d">%s</text>`+"\n", max(even, end, goal)+6, y+14, ratio(v.Reached))
}
