package admin

import "context"

// UpgradeResult tells the store's format before and after an upgrade.
type UpgradeResult struct {
	From int `json:"from"`
	To   int `json:"to"`
	// Later names the LUNs that other gateways have, which finish them with the next change to their snapshots.
	Later []string `json:"later"`
}

func (s *Service) upgrade(ctx context.Context, _ None, _ Stream) (result UpgradeResult, err error) {
	err = s.Host.Withdraw(ctx, nothing, func() error { // it opens the LUNs that are not served
		done, err := s.Pool.Upgrade(ctx)
		result = UpgradeResult{done.From, done.To, append([]string{}, done.Later...)}
		return err
	})
	return result, err
}
