package daemon

import (
	"context"
	"reflect"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// Reload reads the settings again, and drops no connection. After an error the
// earlier settings stay in force. It must not run beside itself or [Daemon.Stop].
func (d *Daemon) Reload(ctx context.Context) error {
	old := d.current.Load().Config
	err := d.reload(ctx)

	change := audit.Change{Action: "settings.reloaded", Detail: describeChanges(old, d.current.Load().Config)}
	if err != nil {
		change.Action = "settings.refused"
		change.Detail = "not reloaded: " + terminal.Excerpt(strings.ReplaceAll(err.Error(), "\n", "; "))
	}
	d.noteReload(ctx, change)
	return err
}

const notePatience = time.Second

// noteReload leaves a note that is held up to go on by itself: SQLite's wait for a lock cannot be interrupted.
func (d *Daemon) noteReload(ctx context.Context, change audit.Change) {
	waiting, done := context.WithTimeout(ctx, notePatience)
	go func() {
		defer done()
		if err := audit.NoteDone(ctx, d.storage.DB, change); err != nil {
			d.log.Warn(`"mir-keyd audit" will not list this reload`, "error", err)
		}
	}()
	<-waiting.Done()
}

// describeChanges names the keys and sections that differ, but no value: one may be a secret.
func describeChanges(old, c *config.Config) string {
	var changed []string
	for field, value := range reflect.ValueOf(*c).Fields() {
		name := field.Tag.Get("toml")
		if name == "" || name == "-" {
			continue
		}
		if !reflect.DeepEqual(value.Interface(), reflect.ValueOf(*old).FieldByIndex(field.Index).Interface()) {
			changed = append(changed, name)
		}
	}
	if len(changed) == 0 {
		return "no setting changed"
	}
	return "changed: " + strings.Join(changed, ", ")
}

func (d *Daemon) reload(ctx context.Context) error {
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
	masterKey := node.MasterKey(c)
	if usesKeyCommand(c, old.Config) {
		if err := d.storage.Vault.Try(ctx, masterKey); err != nil {
			return err
		}
	}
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
	d.storage.Vault.Use(masterKey)
	d.current.Store(next)
	old.stop()
	d.begin(next)
	return nil
}

// usesKeyCommand reports whether either reading has a master_key_command. A reload can move to one, or away from it.
func usesKeyCommand(c, old *config.Config) bool {
	return c.MasterKeyCommand != nil || old.MasterKeyCommand != nil
}

// keepFixedSettings puts back what cannot change while running, and names what had.
func keepFixedSettings(c, old *config.Config) (changed []string) {
	keep(&changed, "data_dir", &c.DataDir, old.DataDir)
	keep(&changed, "database", &c.Database, old.Database)
	keep(&changed, "database_file", &c.DatabaseFile, old.DatabaseFile)
	if !usesKeyCommand(c, old) {
		keep(&changed, "master_key_file", &c.MasterKeyFile, old.MasterKeyFile)
	}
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
