package certs

import (
	"context"
	"log/slog"
	"maps"
	"slices"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// slogCore passes certmagic's zap entries on to slog. The zapslog package bridges
// only the other way.
type slogCore struct {
	log *slog.Logger
	// highest is the level to which graver entries are lowered.
	highest slog.Level
}

func newZapLogger(log *slog.Logger, highest slog.Level) *zap.Logger {
	return zap.New(slogCore{log, highest})
}

// slog's levels are four apart, and zap's one.
func (c slogCore) level(level zapcore.Level) slog.Level { return min(slog.Level(4*level), c.highest) }

func (c slogCore) Enabled(level zapcore.Level) bool {
	return c.log.Enabled(context.Background(), c.level(level))
}

func (c slogCore) With(fields []zapcore.Field) zapcore.Core {
	encoder := zapcore.NewMapObjectEncoder()
	for _, field := range fields {
		field.AddTo(encoder)
	}
	for _, key := range slices.Sorted(maps.Keys(encoder.Fields)) {
		c.log = c.log.With(key, encoder.Fields[key])
	}
	return c
}

func (c slogCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if !c.Enabled(entry.Level) {
		return checked
	}
	return checked.AddCore(entry, c)
}

func (c slogCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	c.With(fields).(slogCore).log.Log(context.Background(), c.level(entry.Level), entry.Message)
	return nil
}

func (slogCore) Sync() error { return nil }
