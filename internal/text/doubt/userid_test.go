package doubt_test

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/text/doubt"
)

func TestFormattedIDs(t *testing.T) {
	for _, id := range []string{
		"1,234,567", "12,345", "'007", "(42,)", "ObjectId('507f1f77bcf86cd799439011')", "np.int64(42)",
		"UUID('" + uuid + "')", "Decimal('42')",
	} {
		Equal(t, id, doubt.UserID(id).Code, doubt.DamagedID)
	}
	for _, id := range []string{"12.345.678", "192.168.100.200", "12,34", "1234,567", "'t Hooft", "(42)"} {
		Equal(t, id, doubt.UserID(id).Code, "")
	}
}
