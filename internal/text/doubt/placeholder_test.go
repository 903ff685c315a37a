package doubt_test

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/text/doubt"
)

func TestStandInsForAUser(t *testing.T) {
	for _, id := range []string{
		"Guest", "not_authenticated", "[REDACTED]", "[Filtered]", "YOUR_USER_ID", "distinct_id",
		"com.shop.User@6d06d69c", "[B@1b6d3586",
	} {
		Equal(t, id, doubt.UserID(id).Code, doubt.PlaceholderID)
	}
	for _, id := range []string{"guest-8841", "id7", "jo.van.Dam@cafe.be", "jo.Dam@decade", "jo@1b6d3586"} {
		Equal(t, id, doubt.UserID(id).Code, "")
	}
}
