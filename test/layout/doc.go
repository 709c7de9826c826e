// Package layout has no code. Its tests hold the shape of the module: which package may import which, and that each
// one explains itself.
package layout
