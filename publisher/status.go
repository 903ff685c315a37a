package publisher

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Status is where a domain stands.
type Status struct {
	Domain       string             `json:"domain"`
	CanSign      bool               `json:"canSign"`
	Keys         []KeyInfo          `json:"keys"`
	NextRotation *time.Time         `json:"nextRotation"`
	CheckedAt    *time.Time         `json:"checkedAt"`
	Channels     []keystore.Channel `json:"channels"`
	// Changes are the writes that a step made, or that a dry run would.
	Changes []string `json:"changes"`
	// Waiting lists what time will mend.
	Waiting []string `json:"waiting"`
	// Manual lists the DNS changes that the operator has to make.
	Manual []string `json:"manual"`
	// Problems make an unattended run fail.
	Problems []string `json:"problems"`
	// Warnings need a look, but do not fail a run.
	Warnings []string `json:"warnings"`
	// Notes need no action now: checks that could not be made, and ceilings that are years away.
	Notes []string `json:"notes"`
	// Repairs say what a step put back after something else had removed it.
	Repairs []string `json:"repairs"`
	// Room has an entry for each channel in use.
	Room []Room `json:"room"`

	// Behind is set while some channel differs from the keystore.
	Behind bool `json:"-"`
	// NextStep is how long until time alone calls for another step; 0 for never.
	NextStep time.Duration `json:"-"`
}

// KeyInfo is a key as commands and the API show it.
type KeyInfo struct {
	Domain      string          `json:"domain"`
	Fingerprint string          `json:"fingerprint"`
	Public      claim.PublicKey `json:"pub"`
	State       keystore.State  `json:"state"`
	Created     time.Time       `json:"created"`
	Expires     *time.Time      `json:"expires"`
	Activated   *time.Time      `json:"activated"`
	Replaced    *time.Time      `json:"replaced"`
	Purged      bool            `json:"purged"`
}

// Describe returns a ring's keys, oldest first.
func Describe(ring *keystore.Ring) []KeyInfo {
	keys := make([]KeyInfo, len(ring.Keys))
	for i, k := range ring.Keys {
		keys[i] = KeyInfo{
			Domain:      ring.Domain,
			Fingerprint: k.Fingerprint,
			Public:      k.Public,
			State:       k.State,
			Created:     k.Created,
			Expires:     httpapi.OrNull(k.Expires),
			Activated:   httpapi.OrNull(k.Activated),
			Replaced:    httpapi.OrNull(k.Replaced),
			Purged:      k.Purged,
		}
	}
	return keys
}

// Active returns the key that signs, or a zero value.
func (s Status) Active() KeyInfo {
	if i := slices.IndexFunc(s.Keys, func(k KeyInfo) bool { return k.State == keystore.Active }); i >= 0 {
		return s.Keys[i]
	}
	return KeyInfo{}
}

// NeedsAttention reports whether someone should look at the domain.
func (s Status) NeedsAttention() bool {
	return !s.CanSign || len(s.Problems)+len(s.Manual)+len(s.Warnings) > 0
}

// LastStatus returns a configured domain's status as its last step left it.
func (p *Publisher) LastStatus(ring *keystore.Ring) Status {
	return p.domains[ring.Domain].status(ring, p.now())
}

// patience is how long propagation may take before it counts as a problem.
const patience = 24 * time.Hour

func (d *domain) status(ring *keystore.Ring, now keystore.Moment) Status {
	found := ring.Findings
	s := Status{
		Domain:    d.name,
		CanSign:   ring.Active() != nil,
		Keys:      Describe(ring),
		CheckedAt: httpapi.OrNull(found.CheckedAt),
		Channels:  found.Channels,
		Manual:    found.Manual,
		Problems:  slices.Clone(found.Failures),
		Notes:     slices.Clone(found.Notes),
		Behind:    slices.ContainsFunc(found.Channels, isBehind),
	}
	for _, channel := range found.Channels {
		d.judgeChannel(&s, ring, channel, now.Wall)
	}
	d.judgeRoom(&s, ring, now.Wall)
	d.judgeRotation(&s, ring, now)
	return s
}

// isBehind passes over a resolver's cache, which no step can hurry.
func isBehind(channel keystore.Channel) bool {
	return len(channel.Missing)+len(channel.Outdated) > 0 && !channel.Cached
}

func (d *domain) judgeChannel(s *Status, ring *keystore.Ring, channel keystore.Channel, now time.Time) {
	for _, value := range channel.Unknown {
		if public, isKey := claim.ParseTXT(value); isKey {
			s.Warnings = append(s.Warnings, fmt.Sprintf(`%s serves the unknown key %.8s, which can sign as %s; `+
				`if it is yours, add it with "mir-keyd keys import", and if not, remove it at once`,
				channel.Where, public.Fingerprint(), d.name))
		}
	}
	if channel.Problem != "" {
		s.Problems = append(s.Problems, channel.Where+": "+channel.Problem)
		return
	}
	var lags []string
	if len(channel.Missing) > 0 {
		lag := fmt.Sprintf("%s does not serve key %s yet", channel.Where, strings.Join(channel.Missing, ", "))
		if channel.Kind == "dns" && d.provider == config.Builtin && channel.Serving == 0 {
			lag += "; is " + d.txtName() + " delegated to the daemon with an NS record?"
		}
		lags = append(lags, lag)
	}
	if len(channel.Outdated) > 0 {
		lags = append(lags, fmt.Sprintf("%s still serves key %s as it was before",
			channel.Where, strings.Join(channel.Outdated, ", ")))
	}
	allowed := patience
	if channel.Cached {
		allowed += d.policy.TTL
	}
	if waited := now.Sub(ring.Findings.BehindSince); len(lags) > 0 && waited >= allowed {
		s.Problems = append(s.Problems, strings.Join(lags, "; ")+", after "+
			typed.FormatDuration(waited.Truncate(time.Hour)))
		return
	}
	s.Waiting = append(s.Waiting, lags...)
	if channel.Stale {
		s.Warnings = append(s.Warnings, channel.Where+` lacks keys that are served elsewhere, `+
			`which holds up the next one; "mir-keyd doctor" names the fix`)
	}
	if active := ring.Active(); active != nil && slices.Contains(channel.Missing, active.ShortID()) {
		lack := fmt.Sprintf("%s lacks the active key %s", channel.Where, active.ShortID())
		switch {
		case channel.Cached && ring.Findings.CheckedAt.Sub(active.Activated) <= d.policy.TTL:
			// A first key or an emergency replacement does not wait for caches.
		case d.isReadFirst(verifier.Channel(channel.Kind)):
			s.Problems = append(s.Problems, lack+", so verifiers reject new claims")
		default:
			s.Warnings = append(s.Warnings, lack+", so new claims fail while HTTPS is down")
		}
	}
}

func (d *domain) judgeRotation(s *Status, ring *keystore.Ring, now keystore.Moment) {
	stepIn := func(wait time.Duration) {
		if wait > 0 && (s.NextStep == 0 || wait < s.NextStep) {
			s.NextStep = wait
		}
	}
	stepIn(ring.NextChange(now.Wall, d.policy).Sub(now.Wall))
	stepIn(ring.Findings.StraysUntil.Sub(now.Wall))
	active, standby := ring.Active(), ring.Standby()
	if active == nil {
		s.Waiting = append(s.Waiting, fmt.Sprintf(
			`signing starts once the daemon or "mir-keyd sync" has seen key %s from outside`, standby.ShortID()))
		return
	}
	rotation := d.scheduled(active)
	s.NextRotation = &rotation
	stepIn(rotation.Sub(now.Wall))
	switch remaining, seen := standby.CacheWait(now); {
	case ring.Findings.Cramped != "":
		s.Waiting = append(s.Waiting, "the next key waits for TCP port 53 to be opened at the name servers")
		s.Warnings = append(s.Warnings, ring.Findings.Cramped)
	case !seen:
		s.Waiting = append(s.Waiting, fmt.Sprintf(
			"the next key %s has not been seen on every channel yet", standby.ShortID()))
	case remaining > 0:
		s.Waiting = append(s.Waiting, fmt.Sprintf("caches may lack the next key %s for another %s",
			standby.ShortID(), typed.FormatDuration(max(remaining, time.Second))))
		stepIn(remaining)
	}
	if late := now.Wall.Sub(rotation); late >= patience {
		s.Warnings = append(s.Warnings, fmt.Sprintf(
			`rotation is %s overdue; is the daemon or "mir-keyd rotate --if-due" running?`,
			typed.FormatDuration(late.Truncate(time.Hour))))
	}
}
