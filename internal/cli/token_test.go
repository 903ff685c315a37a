package cli

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/claimtype"
)

func TestATokensTypeIsGuessedOnlyFromASlip(t *testing.T) {
	types, err := claimtype.Load(nil)
	if err != nil {
		t.Fatal(err)
	}
	for glob, want := range map[string]string{
		"mir.reveiw.*":           `did you mean "mir.review.*"?`,
		"mir.transactions*":      `did you mean "mir.transaction*"?`,
		"mir.account.cretaed":    `did you mean "mir.account.created"?`,
		"mir.account.unverified": "of your own as example.com:account.unverified",
		"mir.loyalty.*":          "of your own as example.com:loyalty.*",
		"mir.account.x*":         "of your own as",
		"mir.account.*":          "<nil>",
		"mir.example.com:a.*":    "<nil>",
	} {
		if err := checkCoreGlob(glob, types); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", glob, err, want)
		}
	}
}
