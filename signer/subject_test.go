package signer_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

// editedSettings writes settings with more lines for the domain, beside a file called secret.
func editedSettings(t *testing.T, lines string) *config.Config {
	dir := t.TempDir()
	WriteFile(t, dir, "secret", "imported")
	path := WriteFile(t, dir, "mir-keyd.toml", "[[domain]]\nname = 'shop.example'\nwebroot = 'www'\n"+lines)
	return Must(config.Load(path))(t)
}

// reconfigured returns a node with caches of its own, as another process has.
func reconfigured(t *testing.T, n *node.Node, lines string) *node.Node {
	return Must(n.Configure(t.Context(), editedSettings(t, lines)))(t)
}

const importsSecret = "subject_secret_file = 'secret'"

func subjectOfAlice(t *testing.T, n *node.Node) (string, error) {
	return n.Signer.Subject(t.Context(), nil, signer.Request{UserID: "alice"})
}

func TestASecretThatAnotherProcessReplacedIsNotUsed(t *testing.T) {
	want := claim.SubjectHMAC([]byte("imported"), "shop.example", "alice")
	request := signer.Request{Type: "account.created", UserID: "alice", IdempotencyKey: "k"}
	EachEngine(t, func(t *testing.T, options database.Options) {
		signing := signingNode(t, options.URL)
		asking := reconfigured(t, signing, "")
		retrying := reconfigured(t, signing, "")
		for _, n := range []*node.Node{signing, asking, retrying} {
			Must(subjectOfAlice(t, n))(t)
		}
		reconfigured(t, signing, importsSecret)

		Equal(t, "subject", Must(subjectOfAlice(t, asking))(t), want)
		outcome := signRequest(t, signing, nil, request)
		OK(t, outcome.Err)
		Contains(t, string(outcome.Record.Claim), want)
		Equal(t, "a retry elsewhere", signRequest(t, retrying, nil, request).Fate, registry.Replayed)
	})
}

func TestAModeThatAnotherProcessChangedStopsSigning(t *testing.T) {
	n := signingNode(t, "")
	request := signer.Request{Type: "account.created", UserID: "alice"}
	Must(subjectOfAlice(t, n))(t)
	reconfigured(t, n, "subject = 'sha256'")
	Fails(t, signRequest(t, n, nil, request).Err, `subject = "sha256"`, "reload")
	_, err := subjectOfAlice(t, n)
	Fails(t, err, `subject = "sha256"`)

	reconfigured(t, n, "")
	OK(t, signRequest(t, n, nil, request).Err)
}

func TestOnlyASecretNamedBeforeTheFirstClaimIsPassedOver(t *testing.T) {
	n := signingNode(t, "")
	OK(t, signRequest(t, n, nil, signer.Request{Type: "account.created", UserID: "alice"}).Err)
	before := Must(subjectOfAlice(t, n))(t)
	configure := func(lines string, settingsAge, secretAge time.Duration) (*node.Node, error) {
		c := editedSettings(t, lines)
		OK(t, os.Chtimes(c.Path, time.Time{}, time.Now().Add(-settingsAge)))
		OK(t, os.Chtimes(filepath.Join(filepath.Dir(c.Path), "secret"), time.Time{}, time.Now().Add(-secretAge)))
		return n.Configure(t.Context(), c)
	}

	late := Must(configure(importsSecret, time.Hour, time.Hour))(t)
	Equal(t, "subject", Must(subjectOfAlice(t, late))(t), before)
	Contains(t, late.SubjectWarnings[0], "not in force")

	_, err := configure(importsSecret, 0, time.Hour)
	Fails(t, err, "new subject")
	_, err = configure(importsSecret, time.Hour, 0)
	Fails(t, err, "new subject")
	_, err = configure("subject = 'sha256'", time.Hour, time.Hour)
	Fails(t, err, "new subject")
}
