package status

import (
	"strings"
	"testing"
)

func TestEachTroubleGetsOneWarning(t *testing.T) {
	well := Status{
		Store:   Store{Total: 100, Free: 50, Members: []Member{{Healthy: true}}},
		LUNs:    []LUN{{State: Active, Stats: &Stats{StalledFor: 1}}, {State: Standby, Lag: 1}},
		Targets: []Target{{}, {Gateways: []Gateway{{Role: Active}, {Role: Standby}}}},
	}
	if warnings := well.Diagnose(); len(warnings) != 0 {
		t.Errorf("a gateway that is well has the warnings %q", warnings)
	}
	for want, sick := range map[string]Status{
		"does not answer (down)": {Store: Store{Error: "down", Total: 100}},
		"only 9 B free":          {Store: Store{Total: 100, Free: 9}},
		"/b is out (empty)":      {Store: Store{Members: []Member{{Path: "/b", Problem: "empty"}}}},
		"too damaged":            {LUNs: []LUN{{State: Idle}}},
		"taken over":             {LUNs: []LUN{{State: Fenced}}},
		"1m0s behind":            {LUNs: []LUN{{State: Standby, Lag: 60}}},
		"store is full":          {LUNs: []LUN{{Stats: &Stats{Full: true}}}},
		"waited 7s":              {LUNs: []LUN{{Stats: &Stats{StalledFor: 7}}}},
		"damaged data":           {LUNs: []LUN{{Stats: &Stats{DamagedReads: 1}}}},
		"no standby":             {Targets: []Target{{Gateways: []Gateway{{Role: Active}}}}},
	} {
		if warnings := sick.Diagnose(); len(warnings) != 1 || !strings.Contains(warnings[0], want) {
			t.Errorf("got %q, want one warning with %q", warnings, want)
		}
	}
}
