package cli

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestInitWritesAReplica(t *testing.T) {
	dir := Must(filepath.EvalSymlinks(t.TempDir()))(t)
	t.Chdir(dir)
	identity := Must(age.GenerateX25519Identity())(t)
	key := identity.Recipient().String()
	s := setup{Domains: []string{"shop.test"}, DataDir: "data"}
	OK(t, new(app).completeReplica(t.Context(), &s.Replica))
	Equal(t, "replicas", len(Must(s.parse("etc/a.toml"))(t).Replicas), 0)
	Contains(t, string(s.render()), "\n# [[replica]]")

	urls := map[string]string{"s3://b/p/": "s3://b/p", `my "copy"`: "file://" + dir + "/my%20%22copy%22"}
	for given, want := range urls {
		s.Replica = config.Replica{URL: given, Recipients: []string{key, " " + key}}
		OK(t, new(app).completeReplica(t.Context(), &s.Replica))
		got := Must(s.parse("etc/a.toml"))(t).Replicas[0]
		Equal(t, "url", got.URL, want)
		Equal(t, "recipients", fmt.Sprint(got.Recipients), fmt.Sprint([]string{key, key}))
	}

	for want, given := range map[string]config.Replica{
		"--replica":       {Recipients: []string{key}},
		"add --recipient": {URL: "s3://b"},
		"private key":     {URL: "s3://b", Recipients: []string{identity.String()}},
	} {
		err := new(app).completeReplica(t.Context(), &given)
		Fails(t, err, want)
		Equal(t, "quotes the key", strings.Contains(err.Error(), identity.String()), false)
	}
}
