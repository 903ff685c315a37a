package dnsquery

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// silenceMemory is how long a silent resolver goes without being asked first.
const silenceMemory = time.Minute

// lastTimes has, by a resolver's address, when something last happened.
type lastTimes struct{ byServer sync.Map }

func (l *lastTimes) note(server string) { l.byServer.Store(server, time.Now()) }

// of returns zero for a resolver to which it never has.
func (l *lastTimes) of(server string) time.Time {
	stored, _ := l.byServer.Load(server)
	last, _ := stored.(time.Time)
	return last
}

// These are the process's, as the network is: a look asks dozens of questions,
// and must not wait for the same dead resolver at each.
var wasSlow, answered lastTimes

// isSilent takes a resolver to answer unless it was slow lately, and has not answered since.
func isSilent(server string) bool {
	slow := wasSlow.of(server)
	return slow.After(answered.of(server)) && time.Since(slow) <= silenceMemory
}

// silentLast keeps the operator's order otherwise, since resolvers may have different views.
func silentLast(servers []string) []string {
	var first, last []string
	for _, server := range servers {
		if isSilent(server) {
			last = append(last, server)
		} else {
			first = append(first, server)
		}
	}
	return slices.Concat(first, last)
}

// observedExchange counts a resolver as silent from the moment that it is slow, until its reply comes.
func observedExchange(ctx context.Context, server string, query *dns.Msg) (*dns.Msg, error) {
	slow := time.AfterFunc(resolverPatience, func() { wasSlow.note(server) })
	reply, err := exchange(ctx, server, query)
	slow.Stop()
	if !errors.Is(err, ErrNoAnswer) {
		answered.note(server)
	}
	return reply, err
}

// slowWorkLimit bounds work for which a resolver answers, however slowly.
const slowWorkLimit = 20 * time.Second

// WithTimeout bounds work that asks the resolvers. It ends after limit only if none of them
// answers: a check must not be given up for a resolver that is far away, or has a cold cache.
func (r Resolver) WithTimeout(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	servers, _ := r.Servers() // the work reports the error
	started := time.Now()
	ctx, cancel := context.WithTimeout(ctx, slowWorkLimit)
	// Each dead resolver ahead of a live one costs its patience first.
	limit += time.Duration(max(0, len(servers)-1)) * resolverPatience
	giveUp := time.AfterFunc(limit, func() {
		if !slices.ContainsFunc(servers, func(server string) bool { return answered.of(server).After(started) }) {
			cancel()
		}
	})
	return ctx, func() {
		giveUp.Stop()
		cancel()
	}
}

// hostsFilePatience lets the system's lookup answer from /etc/hosts.
const hostsFilePatience = 100 * time.Millisecond

// ownAddresses is the system's answer, unless that is stuck at a dead resolver. The system
// waits five seconds for each, which is nearly all that the fetch of a mir.json may take.
func ownAddresses(ctx context.Context, host string) ([]netip.Addr, error) {
	var system Resolver
	servers, _ := system.Servers()
	if len(servers) < 2 {
		return systemAddresses(ctx, host)
	}
	patience := resolverPatience
	if isSilent(servers[0]) {
		patience = hostsFilePatience
	}

	type lookup struct {
		addrs []netip.Addr
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found, _ := firstOf(2, patience, func(attempt int) (lookup, error) {
		if attempt == 0 {
			addrs, err := systemAddresses(ctx, host)
			return lookup{addrs, err}, nil
		}
		addrs, err := system.AddressesInDNS(ctx, host)
		isDefinite := err == nil || IsNotFound(err)
		if !isDefinite || !isSilent(servers[0]) {
			return lookup{}, errors.New("the system's answer stands")
		}
		return lookup{addrs, err}, nil
	})
	return found.addrs, found.err
}
