package e2e

import (
	"os/exec"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestTheAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	r := run(exec.Command(need.Program(t, "promtool"), "test", "rules", "testdata/alerts.yml"), "")
	Equal(t, "exit code, after "+r.stdout+r.stderr, r.code, 0)
}

func TestTheMetricsShowEachChannelsRoom(t *testing.T) {
	t.Parallel()
	start(t, settings{}).callLocal("GET", "/metrics", "").want(200,
		`mir_channel_rotations_left{channel="dns",domain="shop.test"} `,
		`mir_channel_rotations_left{channel="https",domain="shop.test"} `,
		`mir_channel_nearly_full{channel="dns",domain="shop.test"} 0`)
}
