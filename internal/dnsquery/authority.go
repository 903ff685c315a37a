package dnsquery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// Server is one name server, which may have several addresses.
type Server struct {
	Name      string
	Addresses []string
	// Err says why it has none.
	Err error
	// InParent is set if the zone above lists the server; ParentOnly if the zone itself does not.
	InParent, ParentOnly bool
	// ParentTTL is how long resolvers keep the parent's listing of it.
	ParentTTL time.Duration
}

// Servers describes servers that are given as host:port.
func Servers(addresses []string) (servers []Server) {
	for _, address := range addresses {
		servers = append(servers, Server{Name: address, Addresses: []string{address}})
	}
	return servers
}

// Sight is what one address of a server answered.
type Sight struct {
	Where   string
	Address string
	Server  Server
	Answer  Answer
	Err     error
}

// AskAll asks every address of every server, without recursion. An address that
// does not answer is left out if another of the same server does, since this
// host may lack IPv4 or IPv6.
func AskAll(ctx context.Context, servers []Server, name string, qtype uint16) []Sight {
	byServer := make([][]Sight, len(servers))
	var asking sync.WaitGroup
	for i, server := range servers {
		byServer[i] = make([]Sight, len(server.Addresses))
		for j, address := range server.Addresses {
			asking.Go(func() { byServer[i][j] = askAuthority(ctx, server, address, name, qtype) })
		}
	}
	asking.Wait()

	var sights []Sight
	for i, server := range servers {
		failed := Sight{Where: server.Name, Server: server, Err: server.Err}
		if len(byServer[i]) > 0 {
			// An address that could be tried says more about the server than one without a route.
			tried := slices.IndexFunc(byServer[i], func(s Sight) bool { return !HasNoRoute(s.Err) })
			failed = byServer[i][max(0, tried)]
		}
		reached := slices.DeleteFunc(byServer[i], func(s Sight) bool { return errors.Is(s.Err, ErrNoAnswer) })
		if len(reached) == 0 {
			reached = []Sight{failed}
		}
		sights = append(sights, reached...)
	}
	return sights
}

func askAuthority(ctx context.Context, server Server, address, name string, qtype uint16) Sight {
	sight := Sight{Where: server.Name, Address: address, Server: server}
	if len(server.Addresses) > 1 {
		sight.Where += " (" + address + ")"
	}
	reply, err := Ask(ctx, address, name, qtype, false)
	switch {
	case err != nil:
		sight.Err = err
	case !reply.Authoritative:
		sight.Err = notAuthoritative(address, name)
	default:
		sight.Answer = Read(reply, name, qtype)
	}
	return sight
}

func notAuthoritative(address, name string) error {
	return fmt.Errorf("%s is not authoritative for %s", address, Display(name))
}

// authorityAt returns an asker that takes only the server's own word: an answer
// with authority, or a delegation of the very name that was asked for.
func authorityAt(address string) asker {
	return func(ctx context.Context, name string, qtype uint16) (*dns.Msg, error) {
		reply, err := Ask(ctx, address, name, qtype, false)
		if err == nil && !reply.Authoritative && !isDelegation(reply, name) {
			return nil, notAuthoritative(address, name)
		}
		return reply, err
	}
}

func isDelegation(reply *dns.Msg, name string) bool {
	if reply.Authoritative || len(reply.Answer) > 0 || len(reply.Ns) == 0 {
		return false
	}
	first := reply.Ns[0].Header()
	return first.Rrtype == dns.TypeNS && dns.CanonicalName(first.Name) == name
}

const authorityPatience = 400 * time.Millisecond

// contact is a reply, and the way to ask its sender more.
type contact struct {
	reply *dns.Msg
	ask   asker
}

// firstAuthority returns the first server that speaks for name, preferring earlier ones.
func firstAuthority(ctx context.Context, servers []Server, name string, qtype uint16) (contact, error) {
	var addresses []string
	noAddress := errors.New("there is no server to ask")
	for _, server := range servers {
		addresses = append(addresses, server.Addresses...)
		if server.Err != nil {
			noAddress = server.Err
		}
	}
	if len(addresses) == 0 {
		return contact{}, noAddress
	}
	return firstOf(len(addresses), authorityPatience, func(i int) (contact, error) {
		ask := authorityAt(addresses[i])
		reply, err := ask(ctx, name, qtype)
		return contact{reply, ask}, err
	})
}
