package target

// Stats holds three gauges, then counters since the server was made.
type Stats struct {
	Connections   int
	Sessions      int
	CommandMemory int64

	Logins        int64
	LoginFailures int64
	Redirects     int64
	Commands      int64
	// CommandErrors counts the commands that failed because a disk did.
	CommandErrors int64
	// Stalled counts those that were answered BUSY after Options.StallLimit.
	Stalled        int64
	TaskManagement int64
	// ProtocolErrors and Timeouts count connections dropped for those reasons.
	ProtocolErrors int64
	Timeouts       int64
}

// Stats returns the current figures.
func (s *Server) Stats() Stats {
	n := &s.transport.Counters
	stats := Stats{
		Logins: n.Logins.Load(), LoginFailures: n.LoginFailures.Load(), Redirects: n.Redirects.Load(),
		Commands: n.Commands.Load(), CommandErrors: n.DiskErrors.Load(),
		Stalled: n.Stalled.Load(), TaskManagement: n.TaskManagement.Load(),
		ProtocolErrors: n.ProtocolErrors.Load(), Timeouts: n.Timeouts.Load(),
	}
	stats.Connections, stats.Sessions, stats.CommandMemory = s.transport.Load()
	return stats
}
