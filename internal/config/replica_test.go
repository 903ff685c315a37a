package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func parseReplica(top, url, recipients, rest string) (*config.Config, error) {
	text := fmt.Sprintf("%s\n[[replica]]\nurl = %q\nrecipients = [%s]\n%s", top, url, recipients, rest)
	return config.Parse([]byte(text), "/srv/mir/mir-keyd.toml")
}

func newRecipient(t *testing.T) string {
	return fmt.Sprintf("' %s '", Must(age.GenerateX25519Identity())(t).Recipient())
}

func TestReplicaSpellings(t *testing.T) {
	key := newRecipient(t)
	for given, want := range map[string]string{
		" S3://Bucket/A//b/ ":      "s3://bucket/A/b",
		"s3://bucket/":             "s3://bucket",
		"s3://my.bucket/a b%2Dc":   "s3://my.bucket/a%20b-c",
		"file:///mnt/x/../y/":      "file:///mnt/y",
		"file://localhost/mnt/%79": "file:///mnt/y",
		"file:/mnt/y":              "file:///mnt/y",
		"/mnt/100% #1:é":           "file:///mnt/100%25%20%231:%C3%A9",
		"../copy":                  "file:///srv/copy",
		"mir-keyd-data2":           "file:///srv/mir/mir-keyd-data2",
	} {
		got := Must(parseReplica("", given, key, ""))(t).Replicas[0]
		Equal(t, given, got.URL, want)
		Equal(t, "again", Must(config.ReplicaURL(want))(t), want)
		Equal(t, "ack", got.Ack, config.AckLocal)
		Equal(t, "recipients", len(Must(got.AgeRecipients())(t)), 1)
	}
}

func TestReplicaMistakes(t *testing.T) {
	key := newRecipient(t)
	private := Must(age.GenerateX25519Identity())(t).String()
	hybrid := Must(age.GenerateHybridIdentity())(t).Recipient()
	actual := Must(filepath.EvalSymlinks(t.TempDir()))(t)
	link := filepath.Join(t.TempDir(), "link")
	OK(t, os.Symlink(actual, link))
	for _, c := range []struct{ top, url, recipients, rest, want string }{
		{"", "", key, "", "is missing"},
		{"", "~/copy", key, "", "not expanded"},
		{"", "s3://id:hunter2@b/p", key, "", "must not hold credentials"},
		{"", "s3://id:hunter2/x@b/p", key, "", "does not parse"},
		{"", "s3://b/p?secret=hunter2", key, "", "no options"},
		{"", "file://mnt/copy", key, "", "three slashes"},
		{"", "file:copy", key, "", "three slashes"},
		{"", "s3:/b/p", key, "", "names no bucket"},
		{"", "s3//b/p", key, "", "names no bucket"},
		{"", "nas:/copy", key, "", "names no bucket"},
		{"", "s3://minio:9000/b", key, "", "as endpoint"},
		{"", "https://s3.test/b", key, "", "as endpoint"},
		{"", "s3://b/p", key, "[[replica]]\nurl = 's3://b/p/'", "listed twice"},
		{"", "mir-keyd-data", key, "", "inside data_dir"},
		{"", "mir-keyd-data/..copy", key, "", "inside data_dir"},
		{"data_dir = '" + link + "'", actual + "/copy", key, "", "inside data_dir"},
		{"", "s3://b", "", "", "recipients is missing"},
		{"", "s3://b", key + ", 'hunter2'", "", "recipient 2 is not"},
		{"", "s3://b", "'" + private + "'", "", "is a private key"},
		{"", "s3://b", fmt.Sprintf("%s, '%s'", key, hybrid), "", "all must"},
		{"", "s3://b", key, "ack = 'both'", "choose from"},
		{"database = 'postgres:///a'", "s3://b", key, "ack = 'replica'", "synchronous standby"},
		{"database_file = 'a'", "s3://b", key, "ack = 'Replica'", "synchronous standby"},
		{"", "/mnt/copy", key, "region = 'auto'", "is a folder"},
		{"", "s3://b", key, "region = 'US East'", "region's code"},
		{"", "s3://b", key, "endpoint = 'https://id:hunter2@s3.test'", "user or password"},
	} {
		_, err := parseReplica(c.top, c.url, c.recipients, c.rest)
		Fails(t, err, c.want)
		quoted := strings.Contains(err.Error(), "hunter2") || strings.Contains(err.Error(), private)
		Equal(t, "quotes a secret", quoted, false)
	}

	Must(parseReplica("database_file = 'a'", "s3://b", key, ""))(t)
	Must(parseReplica("", "s3://b", key, "ack = 'replica'"))(t)
	t.Setenv(config.DatabaseVariable, "postgres:///a")
	_, err := parseReplica("", "s3://b", key, "ack = 'replica'")
	Fails(t, err, "synchronous standby")
}

func TestReplicaUsesTheUnitsCopyOfItsCredentials(t *testing.T) {
	copied := filepath.Join(t.TempDir(), "secrets_s3")
	OK(t, os.WriteFile(copied, nil, 0o600))
	t.Setenv("MIR_KEYD_SECRET_COPIES", filepath.Dir(copied))
	c := Must(parseReplica("", "s3://b", newRecipient(t), "credentials_file = 'secrets/s3'"))(t)
	Equal(t, "file", c.Replicas[0].CredentialsFile, copied)
}
