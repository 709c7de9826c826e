package status

import (
	"strings"
	"testing"
)

func TestEachTroubleGetsOneWarning(t *testing.T) {
	well := Status{
		Store:   Store{Total: 100, Free: 50, Members: []Member{{Healthy: true}}},
		LUNs:    []LUN{{State: Active, Size: 1000, Stats: &Stats{StalledFor: 1}}, {State: Standby, Lag: 1}},
		Targets: []Target{{}, {Gateways: []Gateway{{Role: Active}, {Role: Standby}}}},
	}
	if well.Diagnose(); len(well.Warnings) != 0 || !well.StoreUp() {
		t.Errorf("a gateway that is well has the warnings %q", well.Warnings)
	}
	for want, sick := range map[string]Status{
		"does not answer (down)":  {Store: Store{Error: "down", Total: 100}},
		"only 9 B free":           {Store: Store{Total: 100, Free: 9}},
		"/b is out (empty)":       {Store: Store{Members: []Member{{Path: "/b", Problem: "empty"}}}},
		"too damaged":             {LUNs: []LUN{{State: Idle}}},
		"taken over":              {LUNs: []LUN{{State: Fenced}}},
		"1m0s behind":             {LUNs: []LUN{{State: Standby, Lag: 60}}},
		"store is full":           {LUNs: []LUN{{Stats: &Stats{Full: true}}}},
		"waited 7s":               {LUNs: []LUN{{Stats: &Stats{StalledFor: 7}}}},
		"damaged data":            {LUNs: []LUN{{Stats: &Stats{}, Health: &Health{Damaged: []Range{{0, 4096}}}}}},
		"unreachable: 2 MiB in 2": {LUNs: []LUN{{Stats: &Stats{}, Health: &Health{Unreachable: []Range{{0, 1 << 20}, {5 << 20, 1 << 20}}}}}},
		"promise 900 B":           {Store: Store{Total: 100, Free: 20}, LUNs: []LUN{{Size: 950, Stats: &Stats{LogicalBytes: 50}}}},
		"no standby":              {Targets: []Target{{Gateways: []Gateway{{Role: Active}}}}},
	} {
		if sick.Diagnose(); len(sick.Warnings) != 1 || !strings.Contains(sick.Warnings[0], want) {
			t.Errorf("got %q, want one warning with %q", sick.Warnings, want)
		}
		if critical := strings.Contains("does not answer (down), too damaged, store is full, waited 7s, damaged data, unreachable: 2 MiB in 2", want); critical != (len(sick.Critical) == 1) {
			t.Errorf("%q: the critical warnings are %q", want, sick.Critical)
		}
		if down := strings.Contains("does not answer (down), waited 7s", want); down == sick.StoreUp() {
			t.Errorf("%q: StoreUp is %t", want, sick.StoreUp())
		}
	}
}
