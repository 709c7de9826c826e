package nvramsim

import (
	"maps"
	"testing"
)

// outcomes returns the states of three words, of which the first two share a line, that crashes leave.
func outcomes(t *testing.T, dax bool, then func(*Memory)) map[[3]byte]bool {
	m := Holding(make([]byte, 2*lineSize), 1, dax)
	m.Store(0, 1)
	m.Store(8, 1)
	m.Store(lineSize, 1)
	then(m)
	if p := m.Kill().Bytes(); p[0]+p[8]+p[lineSize] != 3 {
		t.Error("the death of the process lost a store")
	}
	seen := map[[3]byte]bool{}
	for range 500 {
		p := m.Kill().Crash().Bytes()
		seen[[3]byte{p[0], p[8], p[lineSize]}] = true
	}
	return seen
}

func TestCrashLosesWhatWasNotWrittenBack(t *testing.T) {
	writeBack := func(m *Memory) { m.WriteBack(0, 8) }
	all := map[[3]byte]bool{{0, 0, 0}: true, {1, 0, 0}: true, {1, 1, 0}: true, {0, 0, 1}: true, {1, 0, 1}: true, {1, 1, 1}: true}
	if got := outcomes(t, false, writeBack); !maps.Equal(got, all) {
		t.Errorf("off DAX: %v", got)
	}
	if got := outcomes(t, true, writeBack); !maps.Equal(got, map[[3]byte]bool{{1, 1, 0}: true, {1, 1, 1}: true}) {
		t.Errorf("on DAX: %v", got)
	}
	if got := outcomes(t, false, func(m *Memory) { _ = m.Sync() }); !maps.Equal(got, map[[3]byte]bool{{1, 1, 1}: true}) {
		t.Errorf("after Sync: %v", got)
	}
}
