package cli

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/signer"
)

// brokenWebroots says, by domain, why a claim signed now would not verify.
type brokenWebroots map[string]error

// restoreWebroots puts back each mir.json that has gone. With no daemon running, nothing else would before the next
// run of cron. One domain's failure must not stop the others', so it counts only once an event names that domain.
func (a *app) restoreWebroots(ctx context.Context, n *node.Node) brokenWebroots {
	broken := brokenWebroots{}
	for _, d := range n.Config.Domains {
		repairs, err := n.Publisher.RestoreFile(ctx, d.Name)
		if err != nil {
			broken[d.Name] = err
		}
		a.sayRepairs(d.Name, repairs)
	}
	return broken
}

func (a *app) sayRepairs(domain string, repairs []string) {
	for _, repair := range repairs {
		a.sayf("%s: repaired: %s", domain, repair)
	}
}

// check fails for a broken domain. An event that names none may be for any of them.
func (b brokenWebroots) check(domain string) error {
	if domain == "" {
		return errors.Join(slices.Collect(maps.Values(b))...)
	}
	name, _ := typed.Domain(domain) // the signer reports a bad one
	return b[name]
}

// checkAll fails if any of some requests is for a broken domain.
func (b brokenWebroots) checkAll(requests []signer.Request) error {
	if len(b) == 0 {
		return nil
	}
	for _, request := range requests {
		if err := b.check(request.Domain); err != nil {
			return err
		}
	}
	return nil
}
