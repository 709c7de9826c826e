//go:build !race

package target_test

const poolLoss = 0
