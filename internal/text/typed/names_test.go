package typed_test

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

func TestEverySpellingOfANameGivesOne(t *testing.T) {
	for written, want := range map[string]string{
		" BÜCHER.Example. ":       "xn--bcher-kva.example",
		"bu\u0308cher。example。":   "xn--bcher-kva.example",
		"_Mir-Key.straße.example": "_mir-key.xn--strae-oqa.example",
		"Mir_Keyd.":               "mir_keyd",
	} {
		Equal(t, written, typed.Name(written), want)
	}
	Equal(t, "with a port", typed.Host("Bücher.example.:53"), "xn--bcher-kva.example:53")
	Equal(t, "an interface", typed.Host("[fe80::1%Eth0]:53"), "[fe80::1%Eth0]:53")
}

func TestEverySpellingOfARegistryGivesOne(t *testing.T) {
	for written, want := range map[string]string{
		"A.example./v1/":                     "https://a.example",
		"HTTPS://a.example:443/v1/claims?x=": "https://a.example",
		"http://b%C3%BCcher.example:8470/v1": "http://xn--bcher-kva.example:8470",
		"http://[::1]:80/v1/claims/ingest":   "http://[::1]",
		"https://a.example/Mir/v1":           "https://a.example/Mir",
		"https://a.example/v1/v1":            "https://a.example/v1",
		"https://a.example/mirv1":            "https://a.example/mirv1",
		"https://v1":                         "https://v1",
	} {
		Equal(t, written, Must(typed.Registry(written))(t), want)
	}
}

func TestAWholeSecretHasNoFlaw(t *testing.T) {
	for _, secret := range []string{"", "c2VjcmV0", "c2VjcmU=", "c2VjcA==", "a/b+c", "id:secret", "e.y-J_x", "bearer1"} {
		Equal(t, secret, typed.SecretFlaw(secret), "")
	}
}
