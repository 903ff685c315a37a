package dnsquery

import (
	"context"

	"github.com/miekg/dns"
)

// RoomInUDP returns how many bytes a server's answer for a name's TXT records may still grow before
// it takes TCP. Signatures count, since validating resolvers ask for them.
func RoomInUDP(ctx context.Context, address, name string) (int, error) {
	query := newQuery(name, dns.TypeTXT)
	query.IsEdns0().SetDo()
	query.RecursionDesired = false
	reply, _, err := (&dns.Client{Timeout: exchangeTimeout}).ExchangeContext(ctx, query, address)
	if err != nil || reply.Truncated {
		return 0, err
	}

	limit := dns.MinMsgSize
	needed := dns.Msg{Compress: true, Question: reply.Question, Answer: reply.Answer} // servers drop the rest first
	if edns := reply.IsEdns0(); edns != nil {
		limit = max(limit, min(UDPSize, int(edns.UDPSize())))
		needed.Extra = []dns.RR{edns}
	}
	return limit - needed.Len(), nil
}

// AnswersOverTCP reports whether this host gets a reply from any of the addresses over TCP.
func AnswersOverTCP(ctx context.Context, addresses []string, name string) bool {
	_, err := firstOf(len(addresses), authorityPatience, func(i int) (*dns.Msg, error) {
		query := newQuery(name, dns.TypeTXT)
		query.RecursionDesired = false
		reply, _, err := (&dns.Client{Net: "tcp", Timeout: exchangeTimeout}).ExchangeContext(ctx, query, addresses[i])
		return reply, err
	})
	return err == nil
}
