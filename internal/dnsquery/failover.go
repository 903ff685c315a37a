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

// health is what is known of a resolver.
type health int

const (
	answering health = iota
	silent
)

// healthMemory is how long a silent resolver goes without being asked first.
const healthMemory = time.Minute

type observation struct {
	health health
	at     time.Time
}

// observations has the latest of each resolver, by address. It is the process's, as the network is:
// a look asks dozens of questions, and must not wait for the same dead resolver at each.
var observations sync.Map

// lastAnswers has the time of each resolver's latest reply, which a slow question in flight does not undo.
var lastAnswers sync.Map

func observe(server string, h health) { observations.Store(server, observation{h, time.Now()}) }

// healthOf takes a resolver to answer unless it is known not to.
func healthOf(server string) health {
	stored, _ := observations.Load(server)
	last, ok := stored.(observation)
	if !ok || time.Since(last.at) > healthMemory {
		return answering
	}
	return last.health
}

// silentLast keeps the operator's order otherwise, since resolvers may have different views.
func silentLast(servers []string) []string {
	var first, last []string
	for _, server := range servers {
		if healthOf(server) == silent {
			last = append(last, server)
		} else {
			first = append(first, server)
		}
	}
	return slices.Concat(first, last)
}

// observedExchange counts a resolver as silent from the moment that it is slow, until its reply comes.
func observedExchange(ctx context.Context, server string, query *dns.Msg) (*dns.Msg, error) {
	slow := time.AfterFunc(resolverPatience, func() { observe(server, silent) })
	reply, err := exchange(ctx, server, query)
	slow.Stop()
	if !errors.Is(err, ErrNoAnswer) {
		observe(server, answering)
		lastAnswers.Store(server, time.Now())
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
		if !slices.ContainsFunc(servers, func(server string) bool { return hasAnswered(server, started) }) {
			cancel()
		}
	})
	return ctx, func() {
		giveUp.Stop()
		cancel()
	}
}

func hasAnswered(server string, since time.Time) bool {
	stored, _ := lastAnswers.Load(server)
	last, _ := stored.(time.Time)
	return last.After(since)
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
	firstIsSilent := func() bool { return healthOf(servers[0]) == silent }
	patience := resolverPatience
	if firstIsSilent() {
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
		if !isDefinite || !firstIsSilent() {
			return lookup{}, errors.New("the system's answer stands")
		}
		return lookup{addrs, err}, nil
	})
	return found.addrs, found.err
}
