package cli

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon"
)

func (a *app) serveCommand() *cobra.Command {
	var dev bool
	command := a.command("serve", "Run the daemon", takes(),
		func(ctx context.Context, _ []string) error { return a.serve(ctx, dev) })
	command.Flags().BoolVar(&dev, "dev", false,
		"write a loopback configuration if there is none, and print a curl line that works")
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
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	running, err := daemon.Start(ctx, c, log, daemon.Options{})
	if err != nil {
		return err
	}
	notify(systemd.SdNotifyReady)
	if dev {
		err = a.welcome(ctx, running)
	}

	for err == nil && ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case err = <-running.Failed():
		case <-hangups:
			if err := running.Reload(ctx); err != nil {
				log.Error("not reloaded; the earlier settings stay in force", "error", err)
			} else {
				log.Info("reloaded", "domains", len(running.Node().Config.Domains))
			}
		}
	}

	log.Info("stopping")
	notify(systemd.SdNotifyStopping)
	return errors.Join(err, running.Stop())
}

// notify tells systemd, if that started the daemon.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

func (a *app) logger(c *config.Config) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(c.LogLevel)) // checked with the settings
	options := &slog.HandlerOptions{Level: level}
	if c.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(a.stderr, options))
	}
	return slog.New(slog.NewTextHandler(a.stderr, options))
}
