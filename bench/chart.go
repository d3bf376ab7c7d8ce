package main

import (
	"fmt"
	"slices"
)

// chart draws a bar for each job's ratio, in another colour where Varve is the slower.
func chart(jobs []job, ratios []float64) []byte {
	const left, width, top, step = 150.0, 480.0, 46, 28
	scale, bottom := width/max(slices.Max(ratios), 3), top+step*len(jobs)
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="700" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="12" y="24" font-weight="bold">Varve's IOPS as a multiple of the faster of nbdkit and qemu-nbd</text>
`, bottom+30)
	for i, j := range jobs {
		y, colour := top+i*step, "#2b7a78"
		if ratios[i] < 1 {
			colour = "#d9822b"
		}
		svg = fmt.Appendf(svg, `<text x="%.0f" y="%d" text-anchor="end">%s</text><rect x="%.0f" y="%d" width="%.0f" height="20" fill="%s"/>`,
			left-8, y+15, j.name, left, y, ratios[i]*scale, colour)
		svg = fmt.Appendf(svg, `<text x="%.0f" y="%d">%s</text>`+"\n", left+max(ratios[i], 1)*scale+8, y+15, times(ratios[i]))
	}
	return fmt.Appendf(svg, `<path d="M%.0f %dV%d" stroke="grey" stroke-dasharray="3"/><text x="%.0[1]f" y="%[4]d" text-anchor="middle">as fast</text></svg>`+"\n",
		left+scale, top-6, bottom, bottom+16)
}
