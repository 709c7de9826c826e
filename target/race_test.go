//go:build race

package target_test

// poolLoss allows for sync.Pool, which drops buffers at random under the race detector.
const poolLoss = 2
