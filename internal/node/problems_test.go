package node

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/feature/mirror"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	"github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/signer"
)

func TestAProblemKeepsItsGistWhileItsDetailsChange(t *testing.T) {
	seen := map[string]bool{}
	for _, pair := range [][2]string{
		{"ns1.test (192.0.2.1:53): read udp :4711: refused", "ns1.test ([2001:db8::1]:53): no answer"},
		{"ns2.test (192.0.2.1:53): refused", "ns2.test (192.0.2.1:53): no answer"},
		{"rotation is 1d overdue; is it running?", "rotation is 2d13h overdue; is it running?"},
		{"ns1.test does not serve key deadbeef yet, after 1d", "ns1.test does not serve key 1a2b3c4d yet, after 2d"},
		{"the disk is nearly full, with 3.5 MiB left", "the disk is nearly full, with 20 inodes left"},
		{"claims have been retried since 2026-01-01T10:00:00Z; see", "claims have been retried since 2026-02-01T11:00:00Z"},
		{"1 erasure request waits; see", "12 erasure requests wait; see"},
		{"token app-1 ends on 2026-01-01; replace it", "token app-1 ends on 2026-01-02; replace it"},
		{"token app-2 ends on 2026-01-01; replace it", "token app-2 ends on 2026-01-02; replace it"},
	} {
		testbed.Equal(t, "gist", gist(pair[0]), gist(pair[1]))
		testbed.Equal(t, "shared with another problem: "+pair[0], seen[gist(pair[0])], false)
		seen[gist(pair[0])] = true
	}
}

func TestEachReasonToExitOneIsOneProblem(t *testing.T) {
	long := time.Now().Add(-2 * time.Hour)
	domain := func(d publisher.Status) Status {
		d.CanSign = true
		return Status{Domains: []publisher.Status{d}}
	}
	for want, s := range map[string]Status{
		"cannot sign": {Domains: []publisher.Status{{}}},
		"down":        domain(publisher.Status{Problems: []string{"down"}}),
		"overdue":     domain(publisher.Status{Warnings: []string{"overdue"}}),
		"by hand":     domain(publisher.Status{Manual: []string{"add", "remove"}}),
		"503":         {Forwards: []signer.ForwardStatus{{Failure: "503", Oldest: &long}}},
		"waited":      {Forwards: []signer.ForwardStatus{{Oldest: &long}}},
		"2 refused":   {Forwards: []signer.ForwardStatus{{Refused: 2}}},
		"gone":        {Mirrors: []mirror.Status{{Failure: "gone"}, {Skipped: 1}}},
		"fenced":      {Replicas: []replica.Status{{Problems: []string{"fenced"}}, {}}},
		"token":       {Warnings: []string{"token"}, Notes: []string{"no backup"}},
		"attention":   {OK: false},
		"disk":        {Problems: []string{"disk"}},
	} {
		problems := s.look(nil).Problems
		testbed.Equal(t, "problems of "+want, len(problems), 1)
		testbed.Contains(t, problems[0].Text, want)
		testbed.Equal(t, "patient with "+want, problems[0].Patience > 0, want == "cannot sign")
	}
}

func TestAnUnknownKeyDoesNotEndBecauseItsChannelFails(t *testing.T) {
	d := publisher.Status{Domain: "a.test", Channels: []keystore.Channel{{Problem: "no answer"}}}
	look := Status{Domains: []publisher.Status{d}}.look(nil)
	testbed.Equal(t, "unseen", look.Unseen[unknownScope("a.test")], true)
}
