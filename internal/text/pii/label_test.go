package pii

import "testing"

func TestAClientsAddressAsServersReportIt(t *testing.T) {
	for _, c := range []struct {
		name, value string
		personal    bool
	}{
		{"x-forwarded-for", "203.0.113.9, 10.0.0.1", true},
		{"X-Real-IP", "203.0.113.9", true},
		{"CF-Connecting-IP", "2001:db8::1", true},
		{"remoteAddr", "203.0.113.9:51234", true},
		{"remoteAddr", "127.0.0.1:51234", false},
		{"x-forwarded-for", "unknown", false},
		{"forwardedFor", "review", false},
	} {
		kind := LabelOf([]byte(c.name), Unlabelled).Kind([]byte(c.value))
		if (kind != "") != c.personal {
			t.Errorf("%s: %s: got %q", c.name, c.value, kind)
		}
	}
}
