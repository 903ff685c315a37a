package e2e

import (
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAPlaceholderAsIdempotencyKeyRaisesADoubt(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	for _, key := range []string{"undefined", "order-undefined", "{{$guid}}"} {
		i.sign(event, "Idempotency-Key", key).want(201, `"code":"PLACEHOLDER_ID","member":"idempotencyKey"`)
	}
	for _, key := range []string{"order-1001", "1", "nullify-7"} {
		Equal(t, key, strings.Contains(i.sign(event, "Idempotency-Key", key).want(201).body, "warnings"), false)
	}
}
