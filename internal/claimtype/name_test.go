package claimtype_test

import (
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestABadCharacterIsNamedWithItsPlace(t *testing.T) {
	for text, want := range map[string]string{
		"a.test:line_item.added":  `"_" at character 12; before the dot`,
		"a.test:points.top-up":    `"-" at character 18; after the dot`,
		"a.test:order.item.added": `"." at character 18; a type has only two parts`,
		"bücher.test:a.größe":     `"\u00f6" at character 17`,
		" MIR.account.2fa":        `"2" at character 14; the parts`,
		"account_created":         `"_" at character 8; write two parts`,
		"account.created\u200b":   `"\u200b" at character 16`,
		"shop:order.added":        "before it must be a host name",
		"account":                 "must look like",
		"a.test:":                 "must look like",
	} {
		_, err := claimtype.Parse(text)
		Fails(t, err, want)
	}
}

func TestOnlyASlipGetsASuggestion(t *testing.T) {
	catalog := Must(claimtype.Load(nil))(t)
	for name, want := range map[string]string{
		"transaction.canceled": "transaction.cancelled", "transactions.complete": "transaction.completed",
		"transaction.refund": "transaction.refunded", "acount.craeted": "account.created",
		"account.deleted": "", "account.unverified": "", "message.read": "", "message.seen": "", "account.locked": "",
		"review.resubmitted": "", "order.completed": "", "a.b": "",
	} {
		_, suggestion, _ := strings.Cut(catalog.CheckName("mir."+name).Error(), `did you mean "mir.`)
		Equal(t, name, strings.TrimSuffix(suggestion, `"?`), want)
	}
}
