package budget

import "github.com/hdfslun/hdfslun/lun/internal/wait"

// One LUN takes only some of these places, so that it cannot starve the others.
const uploads, merges = 24, 16

// Shared is what a pool hands to each of its LUNs.
type Shared struct {
	*Space
	Sizes   *Sizes
	Uploads wait.Turn // chunk files being written from staged data
	Merges  wait.Turn // chunk files being written by the cleaners
	Scrubs  wait.Turn
}

// Share returns the budgets of a pool.
func Share(space *Space, sizes *Sizes) Shared {
	return Shared{space, sizes, make(wait.Turn, uploads), make(wait.Turn, merges), make(wait.Turn, 1)}
}
