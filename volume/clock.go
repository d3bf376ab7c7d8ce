package volume

import "time"

// watchClock returns a chore that reports steps of the clock, and has the volumes record them.
func (c *Catalog) watchClock() func() {
	last := c.shared.Now()
	return func() {
		r := c.shared.Now()
		if step := r.StepSince(last); step != 0 {
			c.shared.Logger.Warn("the clock has been stepped; history and schedules go by the time that has really passed",
				"by", step.Round(time.Millisecond), "from", r.Wall.Add(-step), "to", r.Wall)
		}
		last = r
		for _, d := range c.disks() {
			d.SaveTimeline()
		}
	}
}
