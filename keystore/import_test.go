package keystore_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

var mine = NewIssuer("shop.example", "mine")

func asPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func jwk(public claim.PublicKey) string {
	return fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":"1","d":%q,"x":"%s"}`, base64.RawURLEncoding.EncodeToString(mine.Private.Seed()), public)
}

func TestEveryFormOfAPrivateKey(t *testing.T) {
	der, seed := Must(x509.MarshalPKCS8PrivateKey(mine.Private))(t), mine.Private.Seed()
	for _, text := range []string{
		asPEM("PRIVATE KEY", der), "Bag Attributes\r\n" + strings.ReplaceAll(asPEM("PUBLIC KEY", nil)+asPEM("PRIVATE KEY", der), "\n", "\r\n"),
		jwk(mine.Key.Public), hex.EncodeToString(seed) + "\n", "0X" + strings.ToUpper(hex.EncodeToString(seed)), hex.EncodeToString(mine.Private),
		base64.StdEncoding.EncodeToString(seed), base64.RawURLEncoding.EncodeToString(seed), base64.StdEncoding.EncodeToString(der),
	} {
		imported, err := keystore.ParseImport([]byte(text))
		if err != nil || !mine.Private.Equal(imported.Private) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestImportSaysWhatIsWrong(t *testing.T) {
	other := Must(x509.MarshalPKCS8PrivateKey(Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)))(t)
	for text, want := range map[string]string{
		"": "not a key file", "abcd": "not a key file", asPEM("PRIVATE KEY", other): "not Ed25519",
		asPEM("ENCRYPTED PRIVATE KEY", nil): "encrypted", asPEM("PUBLIC KEY", nil): "PKCS#8",
		jwk(NewIssuer("", "").Key.Public): "does not belong", `{"keys":[]}`: "no key",
		strings.Replace(string(Document(mine)), "Ed25519", "RSA", 1): "entry 1",
	} {
		_, err := keystore.ParseImport([]byte(text))
		Fails(t, err, want)
	}
}

func TestAnIssuerMovesInEitherOrder(t *testing.T) {
	old, parallel := NewIssuer("shop.example", "old"), NewIssuer("shop.example", "parallel")
	old.Key.Expires = epoch.Add(-24 * time.Hour)
	private, public := keystore.Import{Private: mine.Private}, Must(keystore.ParseImport(Document(old, parallel, mine)))(t)
	for _, order := range [][]keystore.Import{{private, public}, {public, private, private, public}} {
		r := &keystore.Ring{}
		r.Advance(epoch, policy, nil)
		for _, imported := range order {
			OK(t, r.Import(epoch, imported))
		}
		see(r, epoch, keystore.Everywhere, 0)
		r.ActivateFirst(epoch)
		Equal(t, "the active key", r.Active().Key, mine.Key)
		Equal(t, "the expired key", r.Find(old.Key.Public).Key, old.Key)
		Equal(t, "the other key", r.Find(parallel.Key.Public).State, keystore.Retiring)
		Fails(t, r.Import(epoch, keystore.Import{Private: old.Private}), "never signs again")

		r.Revoke(epoch, epoch, true, r.Active())
		Fails(t, r.Import(epoch, private), "revoked")
		OK(t, r.Import(epoch, public))
		Equal(t, "still purged", r.Find(mine.Key.Public).Purged, true)
	}
}

func TestAPublicKeyTakenForASeedIsNoticed(t *testing.T) {
	asSeed, document := Must(keystore.ParseImport([]byte(mine.Key.Public.String())))(t), Must(keystore.ParseImport(Document(mine)))(t)
	for _, order := range [][2]keystore.Import{{asSeed, document}, {document, asSeed}} {
		r := signing()
		OK(t, r.Import(epoch, order[0]))
		Fails(t, r.Import(epoch, order[1]), "public")
	}
}
