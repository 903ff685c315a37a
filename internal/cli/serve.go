package cli

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon"
)

func (a *app) serveCommand() *cobra.Command {
	var dev bool
	command := a.command("serve", "Run the daemon", takes(), func(ctx context.Context, _ []string) error { return a.serve(ctx, dev) })
	command.Flags().BoolVar(&dev, "dev", false, "write a loopback configuration if there is none, and print a curl line that works")
	return command
}

func (a *app) serve(ctx context.Context, dev bool) error {
	if dev {
		if err := a.writeDevConfig(); err != nil {
			return err
		}
	}
	c, err := a.config()
	if err != nil {
		return err
	}
	log := a.logger(c)
	running, err := daemon.Start(ctx, c, log, daemon.Options{})
	if err != nil {
		return err
	}
	if dev {
		err = a.welcome(ctx, running)
	}
	if err == nil {
		select {
		case <-ctx.Done():
		case err = <-running.Failed():
		}
	}
	log.Info("stopping")
	return errors.Join(err, running.Stop())
}

func (a *app) logger(c *config.Config) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(c.LogLevel)) // checked with the settings
	options := &slog.HandlerOptions{Level: level}
	if c.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(a.stderr, options))
	}
	return slog.New(slog.NewTextHandler(a.stderr, options))
}
