// Package testseed gives randomised tests a seed that can be replayed.
package testseed

import (
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
)

// Get returns the seed in HDFSLUN_SEED, or else a fresh one, and logs it.
func Get(t testing.TB) uint64 {
	t.Helper()
	seed := rand.Uint64() >> 1
	if text := os.Getenv("HDFSLUN_SEED"); text != "" {
		var err error
		if seed, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("HDFSLUN_SEED: %v", err)
		}
	}
	t.Logf("replay with HDFSLUN_SEED=%d", seed)
	return seed
}

// Rand returns a generator that starts from Get's seed.
func Rand(t testing.TB) *rand.Rand {
	t.Helper()
	return rand.New(rand.NewPCG(Get(t), 0))
}
