package e2e

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// offsite is what outlives a machine: a replica, and the identity that opens it.
type offsite struct {
	url string
	// identity is the path of a file.
	identity, recipient string
	// s3 is nil for a folder.
	s3 *S3
}

const replicaPrefix = "shop"

func inFolder(t *testing.T) offsite {
	dir := t.TempDir()
	identity := Must(age.GenerateX25519Identity())(t)
	return offsite{
		url:       "file://" + filepath.Join(dir, "replica"),
		identity:  WriteFile(t, dir, "identity", identity.String()),
		recipient: identity.Recipient().String(),
	}
}

func inBucket(t *testing.T) offsite {
	o := inFolder(t)
	o.s3 = StartS3(t)
	o.url = o.s3.Settings(replicaPrefix).URL
	return o
}

// section returns the replica's settings.
func (o offsite) section(ack string) string {
	place := fmt.Sprintf("url = %q\n", o.url)
	if o.s3 != nil {
		place = o.s3.TOML(replicaPrefix)
	}
	return fmt.Sprintf("[[replica]]\n%srecipients = [%q]\nack = %q\n", place, o.recipient, ack)
}

// tryRestore names the settings file, or one in /etc would be taken.
func (o offsite) tryRestore(onto *install) result {
	command := onto.command("restore", "--config", "mir-keyd.toml", "--replica", o.url, "--identity", o.identity)
	if o.s3 != nil {
		command.Env = append(command.Env, o.s3.Env()...)
	}
	return run(command, "")
}

func (o offsite) restore(onto *install) *install {
	onto.t.Helper()
	r := o.tryRestore(onto)
	Equal(onto.t, "exit code of restore, after "+r.stderr, r.code, 0)
	return onto
}

// successor returns another machine with the same settings and token, but its own addresses and no data.
func (i *install) successor() *install {
	next := newInstall(i.t, i.settings)
	next.token = i.token
	return next
}

// loseEverything leaves an empty folder in place of the data and the settings.
func (i *install) loseEverything() {
	OK(i.t, os.RemoveAll(i.dir))
	i.dir = i.t.TempDir()
}

// objects returns the content of a folder replica, by name.
func (o offsite) objects(t *testing.T) map[string]string {
	dir := strings.TrimPrefix(o.url, "file://")
	objects := map[string]string{}
	for _, entry := range Must(os.ReadDir(dir))(t) {
		objects[entry.Name()] = string(Must(os.ReadFile(filepath.Join(dir, entry.Name())))(t))
	}
	return objects
}

// inUse keeps the newest head and what it names. An upload that was under way may leave or delete others.
func inUse(objects map[string]string) map[string]string {
	var newest string
	for name := range objects {
		if strings.HasPrefix(name, "head-") {
			newest = max(newest, name)
		}
	}
	head := objects[newest]
	maps.DeleteFunc(objects, func(name, _ string) bool { return name != newest && !strings.Contains(head, name) })
	return objects
}

func (i *install) replicaStatus() replica.Status {
	answer := i.callLocal("GET", "/v1/status", "").want(200)
	return decode[struct{ Replicas []replica.Status }](i.t, answer.body).Replicas[0]
}

func (i *install) awaitReplica(claims int) {
	i.t.Helper()
	Eventually(i.t, "the replica has caught up", func() bool {
		status := i.replicaStatus()
		return status.Claims == int64(claims) && len(status.Problems) == 0
	})
}

func (i *install) checkReplica(o offsite) {
	i.t.Helper()
	Contains(i.t, i.ok("replica", "check", "--identity", o.identity), "the same as this installation")
}

func (i *install) checkpointSize() uint64 {
	size, _ := OpenCheckpoint(i.t, i.get("/v1/log/checkpoint").want(200).body, i.logKey())
	return size
}
