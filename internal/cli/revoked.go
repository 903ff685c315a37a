package cli

import (
	"context"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// afterRevocation returns the commands that leave the honest claims of some keys valid, and the forged ones not.
func (a *app) afterRevocation(domain string, revoked []publisher.Revoked) []nextStep {
	if len(revoked) == 0 {
		return nil
	}
	keys := []string{"--domain", domain}
	theft := time.Now()
	for _, r := range revoked {
		keys = append(keys, "--key", r.Fingerprint[:16])
		if r.Expires.Before(theft) {
			theft = r.Expires
		}
	}
	sinceTheft := slices.Concat(keys, []string{"--arrived-since", when(&theft)})

	return []nextStep{
		a.nextStep("See what arrived since the theft. Retract what a stolen token asked for before you go on.",
			slices.Concat([]string{"claims", "list"}, sinceTheft)...),
		a.nextStep("Sign our own claims again: the older ones too, since the key has left DNS.",
			slices.Concat([]string{"claims", "resign"}, keys)...),
		a.nextStep("Take back what was signed elsewhere and submitted here.",
			slices.Concat([]string{"claims", "retract"}, sinceTheft,
				[]string{"--token", "ingested", "--reason", "signed with a stolen key"})...),
	}
}

// afterStolenHost returns what replaces the other secrets of a host.
func (a *app) afterStolenHost(ctx context.Context, n *node.Node) []nextStep {
	const why = "A stolen host gave away more. Replace the master key"
	steps := []nextStep{a.nextStep(why+".", "master-key", "rotate")}
	if len(n.Config.MasterKeyCommand) > 0 {
		steps = []nextStep{{Why: why + `: store a new one, and run "mir-keyd master-key rotate --new-key-command".`}}
	}
	if tokens, err := n.Tokens.List(ctx); err != nil || len(tokens) > 0 {
		steps = append(steps,
			a.nextStep(`Replace every token, with "token revoke" and "token create".`, "token", "list"))
	}
	if public := n.Config.Public; public != nil && public.TLS == config.TLSAuto {
		steps = append(steps, a.nextStep("Replace the TLS keys and the ACME account.", "certificate", "replace"))
	} else {
		steps = append(steps, nextStep{Why: "Replace any TLS key that the host had, and have its certificate revoked."})
	}
	return append(steps,
		nextStep{Why: "Replace the DNS credentials, the database password and the tokens of other registries."},
		a.nextStep("Look for keys that the thief has published.", "status"))
}
