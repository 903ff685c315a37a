// Package typed reads values as people type them, so that settings, flags,
// requests and queries all take the same spellings.
package typed

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Hash returns a subject or fingerprint in lower case.
func Hash(s string) (string, error) {
	s = strings.ToLower(strings.TrimSpace(s))
	if !claim.ValidHash(s) {
		return "", errors.New("must be 64 hex digits")
	}
	return s, nil
}

// Type returns a well-formed claim type in lower case, adding "mir." to a name
// that has no namespace.
func Type(name string) (string, error) {
	name = TypeOwner(name)
	if !strings.Contains(name, ":") && !strings.HasPrefix(name, "mir.") {
		name = "mir." + name
	}
	if !claim.ValidType(name) {
		return "", errors.New("must look like transaction.completed or example.com:loyalty.earned")
	}
	return name, nil
}

var joinZone = strings.NewReplacer(" +", "+", " -", "-", " Z", "Z", " UTC", "Z")

// Timestamp reads an instant with a zone. A space may stand for the T and
// before the zone, and "UTC" for Z.
func Timestamp(s string) (time.Time, error) {
	date, rest, spaced := strings.Cut(strings.TrimSpace(s), " ")
	if spaced && len(date) == len(time.DateOnly) {
		date += "T"
	}
	s = date + joinZone.Replace(rest)
	if before, found := strings.CutSuffix(s, "UTC"); found {
		s = before + "Z"
	}
	return claim.ParseTime(s)
}

var lostPlus = regexp.MustCompile(`(:\d\d(?:[.,]\d+)?) (\d\d(?::?\d\d)?)$`)

// Bound reads one end of a time range: a [Timestamp], a date alone (midnight
// UTC), or a timestamp whose "+" a URL turned into a space.
func Bound(s string) (time.Time, error) {
	s = strings.TrimSpace(s)
	if len(s) == len(time.DateOnly) {
		s += "T00:00:00Z"
	}
	return Timestamp(lostPlus.ReplaceAllString(s, "$1+$2"))
}

const day = 24 * time.Hour

var leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(.*)$`)

// Duration reads a Go duration that may start with days, such as "90d" or "1d12h".
func Duration(s string) (time.Duration, error) {
	invalid := fmt.Errorf(`%.40q is not a duration; write one like "90d", "12h" or "30s"`, s)
	rest := strings.ToLower(strings.ReplaceAll(s, " ", ""))
	days := 0.0
	if match := leadingDays.FindStringSubmatch(rest); match != nil {
		days, _ = strconv.ParseFloat(match[1], 64)
		rest = cmp.Or(match[2], "0s")
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 || days*float64(day)+float64(d) > math.MaxInt64/2 {
		return 0, invalid
	}
	return time.Duration(days*float64(day)) + d, nil
}

// FormatDuration writes d to the second, in a form that [Duration] reads.
func FormatDuration(d time.Duration) string {
	d = d.Round(time.Second)
	text := ""
	for _, unit := range []struct {
		size time.Duration
		name string
	}{{day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}} {
		if n := d / unit.size; n > 0 {
			text += strconv.FormatInt(int64(n), 10) + unit.name
			d %= unit.size
		}
	}
	if text == "" {
		return "0s"
	}
	return text
}
