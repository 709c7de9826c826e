package lun

import (
	"errors"
	"testing"
)

// Each test here has one piece of work overlap another, on one gateway or on several.

func TestOldRingDoesNotUndoAnUnmapThatFoundNothing(t *testing.T) {
	withRig(t, func(r *rig) {
		first := r.gateway()
		r.write(first.create(Spec{Size: mib}, Options{}), 0, BlockSize)
		first.kill()

		l := r.gateway().open("a", Options{})
		r.ok(errors.Join(l.Unmap(ctx, 0, BlockSize), l.Flush(ctx), l.Close(ctx)))
		r.expect(r.gatewayOn(first.machine, 0).open("a", Options{}), 0, make([]byte, BlockSize))
	})
}

func TestGrowingElsewhereKeepsAKilledDaemonsWrites(t *testing.T) {
	withRig(t, func(r *rig) {
		first := r.gateway()
		want := r.write(first.create(Spec{Size: mib}, Options{}), 0, BlockSize)
		first.kill()

		l := r.gateway().open("a", Options{})
		r.ok(errors.Join(l.Resize(ctx, 2*mib), l.Close(ctx)))
		r.expect(r.gatewayOn(first.machine, 0).open("a", Options{}), 0, want)
	})
}
