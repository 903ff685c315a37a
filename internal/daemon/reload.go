package daemon

import (
	"context"
	"reflect"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
)

// Reload reads the settings again, and drops no connection. After an error the
// earlier settings stay in force. It must not run beside itself or [Daemon.Stop].
func (d *Daemon) Reload(ctx context.Context) error {
	old := d.current.Load()
	c, err := config.Load(old.Config.Path)
	if err != nil {
		return err
	}
	checked, err := node.NewChecked(ctx, c)
	if err != nil {
		return err
	}

	ignored := keepFixedSettings(c, old.Config) // checked shares c, and so sees this too
	n, err := d.storage.ConfigureChecked(ctx, checked)
	if err != nil {
		return err
	}
	d.watchWarnings(n)
	next, err := d.newGeneration(ctx, n)
	if err != nil {
		return err
	}

	if err := n.AwaitReplicas(ctx); err != nil { // last, since it takes effect
		return err
	}

	for _, setting := range ignored {
		d.log.Warn("this change takes effect only after a restart", "setting", setting)
	}
	// Nothing may fail from here on.
	d.current.Store(next)
	old.stop()
	d.begin(next)
	return nil
}

// keepFixedSettings puts back what cannot change while running, and names what had.
func keepFixedSettings(c, old *config.Config) (changed []string) {
	keep(&changed, "data_dir", &c.DataDir, old.DataDir)
	keep(&changed, "database", &c.Database, old.Database)
	keep(&changed, "database_file", &c.DatabaseFile, old.DatabaseFile)
	keep(&changed, "master_key_file", &c.MasterKeyFile, old.MasterKeyFile)
	keep(&changed, "log_level", &c.LogLevel, old.LogLevel)
	keep(&changed, "log_format", &c.LogFormat, old.LogFormat)
	keep(&changed, "local", &c.Local, old.Local)
	keep(&changed, "dns_server", &c.DNSServer, old.DNSServer)

	// Of [public], only these two can change.
	public := old.Public
	if public != nil && c.Public != nil {
		public = new(*old.Public)
		public.Hostname = c.Public.Hostname
		public.TrustedProxies = c.Public.TrustedProxies
	}
	keep(&changed, "public", &c.Public, public)
	return changed
}

func keep[T any](changed *[]string, name string, setting *T, old T) {
	if !reflect.DeepEqual(*setting, old) {
		*changed = append(*changed, name)
		*setting = old
	}
}
