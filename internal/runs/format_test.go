package runs

import (
	"encoding/hex"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// Pages are stored, and no fixture is large enough to have one.
func TestTheFormOfAPageNeverChanges(t *testing.T) {
	e := Entry{Key: 0xc102030405060708, Row: 0x1112131415, Time: -2, Group: 0x21222324}
	for lists, want := range map[bool]string{
		false: "08070605040302c1" + "1514131211",
		true:  "08070605040302c1" + "1514131211" + "feffffffffffffff" + "24232221",
	} {
		x := &Index{source: Source{Lists: lists}}
		Equal(t, "an entry", hex.EncodeToString(x.appendEntry(nil, e)), want)
	}
	r := run{id: 5, pages: 128}
	Equal(t, "its page", r.pageID(r.pageOf(e.Key)), 5<<32|96)
}
