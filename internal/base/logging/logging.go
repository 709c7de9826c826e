package logging

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
)

// New returns a logger that writes to w in the format "text" (or "") or "json".
// Pass a *slog.LevelVar as level to change it later.
func New(w io.Writer, format string, level slog.Leveler) (*slog.Logger, error) {
	options := &slog.HandlerOptions{Level: level}
	switch strings.ToLower(format) {
	case "", "text":
		return slog.New(limit(slog.NewTextHandler(w, options))), nil
	case "json":
		return slog.New(limit(slog.NewJSONHandler(w, options))), nil
	}
	return nil, fmt.Errorf("unknown log format %q: use text or json", format)
}

// ParseLevel reads "debug", "info" (or ""), "warn" or "error".
func ParseLevel(name string) (slog.Level, error) {
	switch strings.ToLower(name) {
	case "debug":
		return slog.LevelDebug, nil
	case "", "info":
		return slog.LevelInfo, nil
	case "warn", "warning":
		return slog.LevelWarn, nil
	case "error":
		return slog.LevelError, nil
	}
	return 0, fmt.Errorf("unknown log level %q: use debug, info, warn or error", name)
}
