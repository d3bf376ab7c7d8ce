package compaction

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestTheGateLendsBeforeItStopsWriters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // on a simulated clock
		var g gate
		expect := func(n int64, want time.Duration) {
			t.Helper()
			start := time.Now()
			if g.Admit(n); time.Since(start) != want {
				t.Fatalf("%d bytes waited %v, want %v", n, time.Since(start), want)
			}
		}
		g.setThrottled(true)
		expect(maxCreditBytes/2, 0)
		expect(maxLoanBytes/2, loanWait)
		expect(maxLoanBytes/2, loanWait)
		expect(1, maxGateWait)

		g.addCredit(maxLoanBytes) // which only repays the loan
		if g.TryAdmit(1) {
			t.Fatal("a write passed with no credit")
		}
		time.AfterFunc(loanWait/2, func() { g.addCredit(1) })
		expect(1, loanWait/2)
		g.setThrottled(false)
		expect(2*maxCreditBytes, 0)
	})
}
