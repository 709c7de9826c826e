package admin

import (
	"context"

	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/nasstore"
)

// CheckRequest says what to check.
type CheckRequest struct {
	Names            []string // none: the whole store
	ReadData, Repair bool
}

// CheckResult is what a check found.
type CheckResult struct {
	Healthy bool          `json:"healthy"`
	LUNs    []CheckedLUN  `json:"luns"`
	Orphans []string      `json:"orphans"`
	Removed int           `json:"orphans_removed"`
	Array   *CheckedArray `json:"array,omitempty"`
}

// CheckedArray is the part of a check about an array's replicas.
type CheckedArray struct {
	Repaired []string `json:"repaired"`
	Problems []string `json:"problems"`
}

// CheckedLUN is the part of a check about one LUN or snapshot.
type CheckedLUN struct {
	Name     string   `json:"name"`
	Files    int      `json:"files"`
	Bytes    int64    `json:"stored_bytes"`
	Problems []string `json:"problems"`
	Damaged  []Range  `json:"damaged"`
}

// Range is a run of a LUN's bytes.
type Range struct {
	Offset int64 `json:"offset_bytes"`
	Length int64 `json:"length_bytes"`
}

func (s *Service) check(ctx context.Context, request CheckRequest, stream Stream) (CheckResult, error) {
	if request.Repair { // which opens LUNs, so a start must have opened its own
		if err := s.Host.Withdraw(ctx, nothing, func() error { return nil }); err != nil {
			return CheckResult{}, err
		}
	}
	report, err := s.Pool.Check(ctx, lun.CheckOptions{
		Names: request.Names, ReadData: request.ReadData, Repair: request.Repair, Progress: stream.Progress,
	})
	if err != nil {
		return CheckResult{}, adviseOnOwner(err)
	}
	array, err := s.checkArray(ctx, request)
	if err != nil {
		return CheckResult{}, err
	}
	result := CheckResult{
		Healthy: report.Healthy(), LUNs: []CheckedLUN{}, Orphans: append([]string{}, report.Orphans...), Removed: report.Removed,
	}
	if result.Array = array; array != nil && len(array.Problems) > 0 {
		result.Healthy = false
	}
	for _, part := range report.LUNs {
		checked := CheckedLUN{
			Name: part.Name, Files: part.Files, Bytes: part.Bytes, Problems: append([]string{}, part.Problems...), Damaged: []Range{},
		}
		for _, damaged := range part.Damaged {
			checked.Damaged = append(checked.Damaged, Range{damaged.Offset, damaged.Length})
		}
		result.LUNs = append(result.LUNs, checked)
	}
	return result, nil
}

// checkArray comes after the LUNs' check, so that it does not restore the replicas of orphans.
func (s *Service) checkArray(ctx context.Context, request CheckRequest) (*CheckedArray, error) {
	if s.Store.Array == nil {
		return nil, nil
	}
	report, err := s.Store.Array.Repair(ctx, nasstore.RepairOptions{ReadData: request.ReadData, DryRun: !request.Repair})
	checked := &CheckedArray{Repaired: []string{}, Problems: append([]string{}, report.Problems...)}
	for _, item := range report.Repaired {
		if request.Repair {
			checked.Repaired = append(checked.Repaired, item)
		} else {
			checked.Problems = append(checked.Problems, "--repair would put right: "+item)
		}
	}
	return checked, err
}
