package config

import (
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"filippo.io/age"
)

// When a claim is acknowledged.
const (
	AckLocal   = "local"
	AckReplica = "replica"
)

// Replica is a place that follows the installation.
type Replica struct {
	// URL is spelt as [ReplicaURL] returns it.
	URL             string   `toml:"url"`
	Recipients      []string `toml:"recipients"`
	Ack             string   `toml:"ack"`
	Endpoint        string   `toml:"endpoint"`
	Region          string   `toml:"region"`
	CredentialsFile string   `toml:"credentials_file"`
}

// Folder returns the path of a replica that is a folder, or "".
func (r Replica) Folder() string {
	if place, err := url.Parse(r.URL); err == nil && place.Scheme == "file" {
		return place.Path
	}
	return ""
}

// AgeRecipients returns the keys to encrypt to. An error quotes none, as it may be a private one.
func (r Replica) AgeRecipients() ([]age.Recipient, error) {
	if len(r.Recipients) == 0 {
		return nil, errors.New(`recipients is missing; list a public key from "age-keygen", as ["age1…"]`)
	}
	var recipients []age.Recipient
	for i, text := range r.Recipients {
		if strings.Contains(strings.ToUpper(text), "AGE-SECRET-KEY-") {
			return nil, fmt.Errorf("recipient %d is a private key, which belongs off this machine; "+
				`give the public one that "age-keygen -y" prints`, i+1)
		}
		parsed, err := age.ParseRecipients(strings.NewReader(strings.TrimSpace(text)))
		if err != nil {
			return nil, fmt.Errorf(`recipient %d is not an age public key; copy all of it, from "age1" on`, i+1)
		}
		recipients = append(recipients, parsed...)
	}
	if _, err := age.Encrypt(io.Discard, recipients...); err != nil {
		return nil, errors.New(`age cannot encrypt to these recipients; if one starts with "age1pq1", all must`)
	}
	return recipients, nil
}

// ReplicaURL returns the one spelling of a replica's address. A path starts at the working directory.
// An error does not quote the text, which may hold a password.
func ReplicaURL(text string) (string, error) { return replicaURL(text, ".") }

const replicaForms = `write "s3://bucket/prefix" or "file:///path"`

var (
	// hasScheme also takes "host:path" and "s3//bucket", which must not quietly become a local folder.
	hasScheme  = regexp.MustCompile(`^([^/]*:|(?i:s3|file)//)`)
	bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]*$`)
	regionName = regexp.MustCompile(`^[A-Za-z0-9_-]*$`)
)

func replicaURL(text, base string) (string, error) {
	text = strings.TrimSpace(text)
	switch {
	case text == "":
		return "", errors.New("the replica's URL is missing; " + replicaForms)
	case strings.HasPrefix(text, "~"):
		return "", errors.New(`"~" is not expanded in a replica's URL; write the whole path`)
	case filepath.IsAbs(text):
		return folderURL(text)
	case !hasScheme.MatchString(text):
		return folderURL(filepath.Join(base, text))
	}

	place, err := url.Parse(text)
	switch {
	case err != nil:
		return "", errors.New("the replica's URL does not parse; " + replicaForms + `, with "%25" for a "%"`)
	case place.User != nil:
		return "", errors.New("a replica's URL must not hold credentials, as it is shown in logs; set credentials_file")
	case strings.ContainsAny(text, "?#"):
		return "", errors.New(`a replica's URL takes no options; set endpoint and region, ` +
			`or write "%3F" and "%23" for "?" and "#" in a name`)
	case place.Scheme == "file":
		if !path.IsAbs(place.Path) || place.Host != "" && !strings.EqualFold(place.Host, "localhost") {
			return "", errors.New(`a replica's folder needs three slashes and a full path, as "file:///mnt/other"`)
		}
		return folderURL(place.Path)
	case place.Scheme != "s3" || !bucketName.MatchString(strings.ToLower(place.Host)):
		return "", errors.New("the replica's URL names no bucket or folder; " + replicaForms +
			", and give a service's address as endpoint")
	}
	prefix := strings.TrimSuffix(path.Clean("/"+place.Path), "/")
	return (&url.URL{Scheme: "s3", Host: strings.ToLower(place.Host), Path: prefix}).String(), nil
}

func folderURL(folder string) (string, error) {
	folder, err := filepath.Abs(folder)
	return (&url.URL{Scheme: "file", Path: folder}).String(), err
}

func (c *checker) replicas() {
	for i := range c.Replicas {
		r := &c.Replicas[i]
		address, err := replicaURL(r.URL, filepath.Dir(c.Path))
		if err != nil {
			c.fail("replica.url: %v", err)
			continue
		}
		r.URL = address
		if slices.ContainsFunc(c.Replicas[:i], func(earlier Replica) bool { return earlier.URL == r.URL }) {
			c.fail("replica %s is listed twice; remove one, or give it another path", r.URL)
		}
		for j, recipient := range r.Recipients {
			r.Recipients[j] = strings.TrimSpace(recipient)
		}
		if _, err := r.AgeRecipients(); err != nil {
			c.fail("replica %s: %v", r.URL, err)
		}
		c.replicaAck(r)
		if r.Folder() != "" {
			c.replicaFolder(r)
		} else {
			c.replicaBucket(r)
		}
	}
}

func (c *checker) replicaAck(r *Replica) {
	c.choice("replica.ack", &r.Ack, AckLocal, AckReplica)
	onPostgres := c.Database+c.DatabaseFile+os.Getenv(DatabaseVariable) != ""
	if r.Ack == AckReplica && onPostgres {
		c.fail(`replica %s: ack = "replica" is for SQLite; `+
			`give PostgreSQL a synchronous standby, and set ack = "local"`, r.URL)
	}
}

// replicaFolder does not look at the folder, since a dead mount would then hang every command.
func (c *checker) replicaFolder(r *Replica) {
	if r.Endpoint+r.Region+r.CredentialsFile != "" {
		c.fail("replica %s is a folder; remove endpoint, region and credentials_file, or use an s3:// URL", r.URL)
	}
	holdsReplica := func(dir string) bool {
		below, err := filepath.Rel(dir, r.Folder())
		return err == nil && filepath.IsLocal(below)
	}
	resolved, err := filepath.EvalSymlinks(c.DataDir)
	if holdsReplica(c.DataDir) || err == nil && holdsReplica(resolved) {
		c.fail("replica %s is inside data_dir, and would be lost with it; use a folder on another disk", r.URL)
	}
}

func (c *checker) replicaBucket(r *Replica) {
	c.secretPaths(&r.CredentialsFile)
	if r.Endpoint != "" {
		c.shownURL("replica.endpoint", &r.Endpoint)
		r.Endpoint = strings.TrimRight(r.Endpoint, "/")
	}
	r.Region = strings.TrimSpace(r.Region)
	if !regionName.MatchString(r.Region) {
		c.fail(`replica.region must be a region's code, such as "eu-central-1"`)
	}
}
