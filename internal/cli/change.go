package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/feature/amend"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
)

// changeFlags are those of every command that changes claims.
type changeFlags struct {
	selectionFlags
	dryRun, yes bool
	// asksIfDoubtful stands in for yes, unless there is a warning.
	asksIfDoubtful bool
}

func (f *changeFlags) define(command *cobra.Command) {
	f.selectionFlags.define(command)
	command.Flags().BoolVar(&f.dryRun, "dry-run", false, "only count")
	command.Flags().BoolVar(&f.yes, "yes", false, "do not ask")
}

// reasonText refuses a flag as its value, which an empty shell variable leads to: it could be --dry-run.
type reasonText string

func (r *reasonText) String() string { return string(*r) }
func (r *reasonText) Type() string   { return "string" }

func (r *reasonText) Set(text string) error {
	if strings.HasPrefix(text, "--") {
		return errors.New("that is a flag, so the reason itself is missing")
	}
	*r = reasonText(text)
	return nil
}

func reasonFlag(command *cobra.Command, reason *string, usage string) {
	command.Flags().Var((*reasonText)(reason), "reason", usage)
}

// changeWords describe a change to its operator.
type changeWords struct {
	verb, done, reason string
	// doubt warns of the retractions that [amend.Tally.Doubtful] counts.
	doubt string
}

// changed is what a change did, or would do.
type changed struct {
	Selected int64                `json:"selected"`
	Changed  int64                `json:"changed"`
	Skipped  map[amend.Skip]int64 `json:"skipped"`
	ByToken  map[string]int64     `json:"byToken"`
	DryRun   bool                 `json:"dryRun"`
}

func (s selected) result(tally *amend.Tally, dryRun bool) changed {
	byToken := map[string]int64{}
	for asker, n := range tally.ByAsker {
		byToken[s.labels[asker]] = n
	}
	return changed{
		Selected: tally.Selected,
		Changed:  tally.Changed,
		Skipped:  tally.Skipped,
		ByToken:  byToken,
		DryRun:   dryRun,
	}
}

// change counts, asks and changes. ready, if not nil, may stop it before the question.
func (a *app) change(
	ctx context.Context, f changeFlags, s selected, change *amend.Change, words changeWords,
	ready func(planned *amend.Tally) error,
) (changed, error) {
	counting := a.progress("claims counted")
	planned, err := change.Count(ctx, counting.Add)
	counting.Clear()
	if err == nil {
		err = a.warnOfBackdated(ctx, s)
	}
	if err != nil {
		return changed{}, err
	}

	plan := s.result(planned, f.dryRun)
	say := a.printf
	if a.json {
		say = a.sayf
	}
	sayPlan(say, plan, words)
	for _, asker := range slices.Sorted(maps.Keys(planned.Doubtful)) {
		a.sayf("warning: %s by %s %s", count(planned.Doubtful[asker], "retraction"), s.labels[asker], words.doubt)
	}
	if planned.Selected == 0 {
		a.sayf(`If that is a surprise, check the spelling, and repeat a flag for each of its values.`)
	}
	_ = a.stdout.Flush()
	if f.dryRun || planned.Changed == 0 {
		return plan, nil
	}
	if ready != nil {
		if err := ready(planned); err != nil {
			return changed{}, err
		}
	}
	isRoutine := f.asksIfDoubtful && len(planned.Doubtful) == 0
	if !f.yes && !isRoutine {
		if err := a.confirm(ctx, "Go ahead?"); err != nil {
			return changed{}, err
		}
	}

	description := s.describe()
	if words.reason != "" {
		description += "; reason: " + words.reason
	}
	bar := terminal.NewBar(a.stderr, "claims", planned.Selected)
	done, err := change.Run(ctx, description, bar.Add)
	bar.Clear()
	if err != nil {
		a.sayf("Stopped after %d or more of %d. The same command does the rest.", done.Changed, planned.Changed)
	}
	return s.result(done, false), err
}

var skipReasons = map[amend.Skip]string{
	amend.AlreadyRetracted: "retracted already",
	amend.IsRetraction:     "retractions, which are final",
	amend.OtherDomain:      "of a domain that is not configured here",
	amend.HasCopy:          "for which a copy stands in",
	amend.ActiveKey:        "under the active key already",
	amend.Overruled:        "retractions that ended with their key, and whose claims were signed again",
	amend.Ingested:         "not signed by this installation",
	amend.UnknownAsker: "from before tokens were recorded, so a thief may have submitted them; " +
		"if they are yours, select them with --token unknown",
}

func sayPlan(say func(string, ...any), plan changed, words changeWords) {
	say("%s selected; %d to %s.", count(plan.Selected, "claim"), plan.Changed, words.verb)
	var tokens []string
	for _, name := range slices.Sorted(maps.Keys(plan.ByToken)) {
		tokens = append(tokens, fmt.Sprintf("%s (%d)", name, plan.ByToken[name]))
	}
	if len(tokens) > 0 {
		say("  by token: %s", strings.Join(tokens, ", "))
	}
	own := plan.Selected
	for _, skip := range slices.Sorted(maps.Keys(plan.Skipped)) {
		say("  left alone: %d %s", plan.Skipped[skip], skipReasons[skip])
		own -= plan.Skipped[skip]
	}
	if plan.Changed > own {
		say("  going along: %d of their copies or retractions", plan.Changed-own)
	}
}

func (a *app) printChange(result changed, words changeWords) {
	if result.DryRun || result.Changed == 0 {
		a.printf("Nothing was changed.")
	} else {
		a.printf("%s: %s.", words.done, count(result.Changed, "claim"))
	}
}

// warnOfBackdated names what --since misses of a token's or key's claims, since a thief chooses their dates.
func (a *app) warnOfBackdated(ctx context.Context, s selected) error {
	since := s.Dated.Since
	if since == nil || s.Arrived.Since != nil || len(s.Askers)+len(s.Keys) == 0 {
		return nil
	}
	backdated := *s.Selection
	backdated.Dated = trail.Period{Before: since}
	backdated.Arrived.Since = since
	missed := 0
	err := s.claims.List(ctx, &backdated, func(r *registry.Record, _ *claim.Claim, _ registry.Relation) error {
		if !r.Asker.IsCopy() {
			missed++
		}
		return nil
	})
	if missed > 0 {
		a.sayf("warning: --since leaves out %s with an earlier date that arrived since then; "+
			"--arrived-since goes by arrival", count(missed, "claim"))
	}
	return err
}
