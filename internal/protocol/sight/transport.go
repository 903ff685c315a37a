package sight

import (
	"context"
	"fmt"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
)

// noteUnroutable leaves out a server that this host has no route to, as long as another answers.
// That is a limit of this host, such as a lack of IPv6, and would hold up every key for ever.
func (r *Records) noteUnroutable() {
	if _, anyAnswers := firstAnswer(r.Servers); !anyAnswers {
		return
	}
	r.Servers = slices.DeleteFunc(r.Servers, func(s dnsquery.Sight) bool {
		unroutable := dnsquery.HasNoRoute(s.Err)
		if unroutable {
			r.Notes = append(r.Notes, Note{"name-server",
				fmt.Sprintf("this host has no route to %s at %s, so it is not checked", s.Server.Name, s.Address),
				"make sure that it follows the zone, or give this host both IPv4 and IPv6"})
		}
		return unroutable
	})
}

const (
	// warnAtKeys is two years of rotations at the default key_lifetime.
	warnAtKeys = 8
	// stopAtKeys leaves room for the next standby, and for a revocation's replacement.
	stopAtKeys = 3
)

// checkTCP finds a zone that works only while its keys fit in UDP, as a rotation would then end
// all of its claims at once. It tries TCP only when that day is near, so a new domain pays nothing.
func (r *Records) checkTCP(ctx context.Context, name string) {
	served, ok := firstAnswer(r.Servers)
	if !ok || len(served.Answer.Records) <= 2 {
		return
	}
	room, err := dnsquery.RoomInUDP(ctx, served.Address, name)
	if err != nil || room >= warnAtKeys*ceiling.KeySize {
		return
	}
	var addresses []string
	for _, server := range r.Servers {
		if server.Err == nil {
			addresses = append(addresses, server.Address)
		}
	}
	if dnsquery.AnswersOverTCP(ctx, addresses, name) {
		return
	}

	note := Note{"tcp",
		fmt.Sprintf("no name server answers this host over TCP, which verifiers need once %s outgrows UDP, "+
			"and that has room for %d more keys", dnsquery.Display(name), max(0, room/ceiling.KeySize)),
		"open TCP port 53 at the servers and in this host's firewall; if only this host lacks it, set dns.check_servers"}
	if room < stopAtKeys*ceiling.KeySize {
		r.Cramped = &note
	} else {
		r.Notes = append(r.Notes, note)
	}
}
