package backup

import (
	"bytes"
	"encoding/gob"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestOnlyKnownFormatsAndSchemasOpen(t *testing.T) {
	identity := testbed.Must(age.GenerateX25519Identity())(t)
	open := func(format int, schema int64) error {
		var file bytes.Buffer
		sealed := testbed.Must(age.Encrypt(&file, identity.Recipient()))(t)
		testbed.OK(t, gob.NewEncoder(sealed).Encode(Header{Format: format, Schema: schema}))
		testbed.OK(t, sealed.Close())
		_, err := Open(&file, identity)
		return err
	}
	for schema := range database.SchemaVersion() {
		testbed.OK(t, open(formatVersion, schema+1))
	}
	testbed.Fails(t, open(formatVersion, 0), "does not know")
	testbed.Fails(t, open(formatVersion, database.SchemaVersion()+1), "upgrade mir-keyd")
	testbed.Fails(t, open(formatVersion+1, 1), "upgrade mir-keyd")
}
