package keyfetch

import (
	"net/url"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestARedirectMaySpellTheSitesNameInAnyWay(t *testing.T) {
	origin := Must(url.Parse(URL("xn--bcher-kva.example")))(t)
	for target, allowed := range map[string]bool{
		"https://www.bücher.example/":     true,
		"https://XN--BCHER-KVA.example./": true,
		"https://bucher.example/":         false,
	} {
		Equal(t, target, checkRedirect(Must(url.Parse(target))(t), origin, 1) == nil, allowed)
	}
}
