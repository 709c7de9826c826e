package units

import (
	"testing"
	"time"
)

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "1h30m": 90 * time.Minute, "7d": 7 * Day, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour,
		"": -1, "30": -1, "-1h": -1, "d": -1, "1d5": -1, "1d-1h": -1, "1w": -1, "999999d": -1,
	} {
		got := Duration(-1)
		if err := got.Set(text); time.Duration(got) != want || (err != nil) != (want < 0) {
			t.Errorf("%q gives %v and %v, want %v", text, got, err, want)
		}
	}
}

func TestPortions(t *testing.T) {
	bad := Portion{Bytes: -1}
	for text, want := range map[string]Portion{
		"0": {}, "0%": {}, "5%": {Share: 0.05}, "2.5 %": {Share: 0.025}, "10T": {Bytes: 10 * TiB},
		"5": bad, "0.05": bad, "100%": bad, "-5%": bad, "%": bad, "much": bad,
	} {
		got := bad
		if err := got.Set(text); got != want || (err != nil) != (want == bad) {
			t.Errorf("%q gives %+v and %v, want %+v", text, got, err, want)
		}
	}
}

func FuzzDurationsAndPortions(f *testing.F) {
	f.Add("1d12h")
	f.Add("2.5%")
	f.Fuzz(func(t *testing.T, text string) {
		var d, again Duration
		if d.Set(text) == nil && (d < 0 || again.Set(d.String()) != nil || again != d) {
			t.Errorf("%q is read as %v, and that as %v", text, d, again)
		}
		var p Portion
		if p.Set(text) == nil && (p.Bytes < 0 || p.Share < 0 || p.Share >= 1) {
			t.Errorf("%q is read as %+v", text, p)
		}
	})
}
