package admin

import (
	"context"
	"fmt"
)

func (s *Service) createSnapshot(ctx context.Context, ref Ref, _ Stream) (Outcome, error) {
	if isExportSnapshot(ref.Snapshot) {
		return Outcome{}, fmt.Errorf("names like %s are kept for exports: choose another", ref.Snapshot)
	}
	return Outcome{}, s.withLUN(ctx, ref.LUN, func(disk borrowed) error {
		_, err := disk.Snapshot(ctx, ref.Snapshot)
		return err
	})
}

func (s *Service) deleteSnapshot(ctx context.Context, ref Ref, _ Stream) (Outcome, error) {
	return Outcome{}, s.withWithdrawn(ctx, ref.LUN, ref.Is, func(disk borrowed) error { return disk.DeleteSnapshot(ctx, ref.Snapshot) })
}

func (s *Service) rollback(ctx context.Context, ref Ref, _ Stream) (Outcome, error) {
	return Outcome{}, s.withdrawn(ctx, ref.LUN, Ref{LUN: ref.LUN}.Is, func() error {
		return s.Pool.Rollback(ctx, ref.LUN, ref.Snapshot)
	})
}
