package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/cli/claimfile"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// policy is the flags that say what to accept.
type policy struct {
	verifier.Options
	keysFile string
}

func (p *policy) addFlags(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&p.Domain, "domain", "", "accept only claims of domain `D`")
	flags.StringVar(&p.keysFile, "keys", "", "use the keys in a mir.json `FILE` for --domain, and look up none")
	flags.BoolVar(&p.RejectExpiredKeys, "reject-expired-keys", false, "reject claims whose key has expired since")
	flags.BoolVar(&p.Offline, "offline", false, "look up no keys")
	flags.BoolVar(&p.AcceptObserved, "accept-observed", false, "accept a key that only a registry vouches for")
	durationFlag(command, &p.MaxAge, "max-age",
		"reject claims older than `DURATION`, such as 30d, plus 5 minutes for clock skew")
}

func (a *app) newVerifier(p *policy) (_ *verifier.Verifier, err error) {
	if p.Domain != "" {
		p.Domain, err = parseDomain(p.Domain)
		if err != nil {
			return nil, err
		}
	}
	if p.keysFile != "" {
		return a.pinningVerifier(p)
	}
	c, err := a.optionalConfig()
	if err != nil {
		return nil, err
	}
	discovery, err := c.Discovery.Source()
	if err != nil {
		return nil, err
	}
	p.Source = c.KeySource(discovery)
	return verifier.New(p.Options), nil
}

func (a *app) pinningVerifier(p *policy) (*verifier.Verifier, error) {
	if p.Domain == "" {
		return nil, usagef("--keys needs --domain, since a mir.json does not say whose keys it holds")
	}
	text, err := a.readFile(p.keysFile)
	if err != nil {
		return nil, err
	}
	doc, err := claim.ParseDocument(text)
	if err != nil {
		return nil, usagef("%s: %v", p.keysFile, err)
	}
	for _, reason := range doc.Skipped {
		a.sayf("warning: %s: skipped %s", p.keysFile, reason)
	}
	p.Pinned = map[string][]claim.Key{p.Domain: doc.Keys}
	p.Offline = true
	return verifier.New(p.Options), nil
}

func (a *app) verifyCommand() *cobra.Command {
	var p policy
	command := a.command("verify [FILE...]",
		"Verify claims, records or bundles from files or standard input", cobra.ArbitraryArgs,
		func(ctx context.Context, paths []string) error {
			v, err := a.newVerifier(&p)
			if err != nil {
				return err
			}
			return a.verify(ctx, v, paths)
		})
	command.Example = `  mir-keyd verify claim.json
  mir-keyd verify --domain example.com --keys mir.json --json claims.jsonl`
	p.addFlags(command)
	return command
}

// tally is the output for some claims.
type tally struct {
	text               strings.Builder
	accepted, rejected int
	// unavailable counts those of the rejected whose keys could not be looked up.
	unavailable int
}

func (t *tally) claims() int { return t.accepted + t.rejected }

const verifyBatch = 256

func (a *app) verify(ctx context.Context, v *verifier.Verifier, paths []string) error {
	var total tally
	var empty []error
	progress := a.progress("claims")
	retractions := claimfile.NewRetractions(v)
	err := a.eachInputAfterRetractions(ctx, paths, retractions, func(name string, values *jsonstream.Splitter) error {
		check := func(batch []jsonstream.Value) *tally {
			part := new(tally)
			for _, value := range batch {
				claimfile.Verify(ctx, retractions, value.Text, func(verdict verifier.Verdict) {
					a.addVerdict(part, name, value.Line, verdict)
				})
			}
			return part
		}
		emit := func(part *tally) error {
			total.accepted += part.accepted
			total.rejected += part.rejected
			total.unavailable += part.unavailable
			progress.Add(part.claims())
			_, _ = a.stdout.WriteString(part.text.String())
			return a.stdout.Flush()
		}

		before := total.claims()
		err := jsonstream.Process(ctx, values, verifyBatch, check, emit)
		if total.claims() == before {
			empty = append(empty, fmt.Errorf("%s holds no claim; "+
				"expected a claim, a record, a page of records, an array or JSON Lines", name))
		}
		return err
	})
	progress.Clear()
	if missed := retractions.Missed(); missed > 0 {
		a.sayf("warning: %s could not be matched, so a retracted claim may lack its warning; "+
			"give files, not a pipe, with at most 32 MiB of retractions in all", count(missed, "retraction"))
	}
	if total.claims() > 1 && !a.json {
		a.sayf("%d accepted, %d rejected", total.accepted, total.rejected)
		if total.unavailable > 0 {
			a.sayf("%d of the rejected met an outage, and may pass later", total.unavailable)
		}
	}
	return cmp.Or(err, errors.Join(empty...), failIf(total.rejected > 0))
}

func (a *app) addVerdict(t *tally, name string, line int, verdict verifier.Verdict) {
	if verdict.Accepted() {
		t.accepted++
	} else {
		t.rejected++
	}
	if verdict.Unavailable {
		t.unavailable++
	}
	var text string
	if a.json {
		text = string(httpapi.Marshal(verdict))
	} else {
		text = fmt.Sprintf("%s %s:%d: %s", verdict.Result, name, line, explainVerdict(verdict))
	}
	t.text.WriteString(terminal.Line(text))
	t.text.WriteByte('\n')
}

func explainVerdict(verdict verifier.Verdict) string {
	text := verdict.Message
	if verdict.Code != "" {
		text = string(verdict.Code) + ": " + text
	}
	if verdict.Unavailable {
		text += "; this is an outage, so try again later"
	}
	if verdict.Trust == verifier.Observed && verdict.Code == claim.KeyNotFound {
		text += "; pin it with --domain and --keys, or give --accept-observed"
	}
	if verdict.Trust != "" {
		text += " (key " + string(verdict.Trust) + ")"
	}
	for _, warning := range verdict.Warnings {
		text += "; warning: " + warning
	}
	return text
}
