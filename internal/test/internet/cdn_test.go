//go:build linux

package internet

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestRotationWaitsForEveryCacheDirective(t *testing.T) {
	variantTest(t)
	for header, wait := range map[string]string{
		`Cache-Control "stale-while-revalidate=7200"`: "2h",
		`Cache-Control "stale-if-error=10800"`:        "3h",
		`CDN-Cache-Control "max-age=14400"`:           "4h",
		`Age 18000`:                                   "5h",
		`Cache-Control "s-maxage=31536000"`:           "1d",
	} {
		t.Run(header, func(t *testing.T) {
			variantTest(t)
			_, web := registerSite(t, zoneSettings{})
			web.nginx(briefCaching + "add_header " + header + ";")
			i := webOnly(web).startsAtOnce()
			Contains(t, i.ok("keys", "history"), "caches may lack it for "+wait)
			Contains(t, i.fails("rotate"), "caches may lack the next key")
			Contains(t, i.isHealthy(), "cached for "+wait)
		})
	}
}

func TestAnEdgeThatServesStaleCopiesNeverLacksTheActiveKey(t *testing.T) {
	mainTest(t)
	_, origin := registerSite(t, zoneSettings{})
	origin.nginx(`add_header Cache-Control "max-age=1, stale-while-revalidate=4";`)
	edge := newMirror(origin).nginx(fmt.Sprintf(
		"location / { proxy_pass https://%s; proxy_cache edge; proxy_cache_background_update on; }", origin.address))
	i := webOnly(origin).startsAtOnce()
	i.stranger.write("hosts", edge.address+" "+i.domain)
	i.stranger.accepts(i.sign())

	i.rotate()
	i.rotate() // to a key that the edge's copy lacks
	i.stranger.write("claim.json", i.sign())
	i.stranger.ok("verify", "claim.json") // a second try would get the copy that the first one fetched
}

func TestSignPutsBackAFileThatADeployWiped(t *testing.T) {
	variantTest(t)
	_, web := registerSite(t, zoneSettings{})
	i := webOnly(web).startsAtOnce()
	earlier := i.sign()
	OK(t, os.RemoveAll(filepath.Join(web.root, ".well-known")))
	i.stranger.rejects(earlier)
	Contains(t, i.fails("status"), "404")
	Contains(t, i.fails("doctor"), "404")

	output := string(Must(i.command(signCommand...).CombinedOutput())(t))
	Equal(t, "reports of the repair", strings.Count(output, "repaired:"), 1)
	i.stranger.accepts(earlier)
	Equal(t, "repairs of the next step", len(i.sync().Repairs), 0)
	i.isHealthy()
}

func TestASiteThatHidesFoldersWithADotIsToldSo(t *testing.T) {
	variantTest(t)
	_, web := registerSite(t, zoneSettings{})
	const hide = `location ~ /\. { deny all; }`
	web.nginx(hide)
	i := webOnly(web)
	i.isHeldBack("403", "start with a dot")

	web.nginx(hide + briefCaching + "location = /.well-known/mir.json { }")
	i.start().isHealthy()
}
