package claim

import (
	"errors"
	"strings"
	"time"
)

// ValidDomain reports whether name may stand in a claim's domain member.
func ValidDomain(name string) bool {
	dot := strings.LastIndexByte(name, '.')
	if len(name) > 253 || dot < 0 {
		return false
	}
	for label := range strings.SplitSeq(name, ".") {
		if len(label) == 0 || len(label) > 63 || label[0] == '-' || label[len(label)-1] == '-' ||
			!all(label, func(c byte) bool { return isLetter(c) || isDigit(c) || c == '-' }) {
			return false
		}
	}
	top := name[dot+1:]
	alphabetic := len(top) >= 2 && all(top, isLetter)
	punycode := len(top) > 4 && strings.EqualFold(top[:4], "xn--")
	return alphabetic || punycode
}

// ValidType reports whether name has the form of a core or an extension type.
func ValidType(name string) bool {
	owner, rest, found := strings.Cut(name, ":")
	if found {
		found = ValidDomain(owner)
	} else {
		rest, found = strings.CutPrefix(name, "mir.")
	}
	category, action, _ := strings.Cut(rest, ".")
	return found && category != "" && action != "" && isLower(category[0]) && isLower(action[0]) &&
		all(category, func(c byte) bool { return isLower(c) || isDigit(c) }) &&
		all(action, func(c byte) bool { return isLower(c) || isDigit(c) || c == '_' })
}

// ValidHash reports whether s is 64 lower-case hex digits, as subjects and
// fingerprints are.
func ValidHash(s string) bool {
	if len(s) != 64 {
		return false
	}
	for i := range len(s) {
		if !hexDigits[s[i]] {
			return false
		}
	}
	return true
}

// hexDigits is a table because comparisons on random digits mispredict.
var hexDigits = func() (table [256]bool) {
	for _, c := range "0123456789abcdef" {
		table[c] = true
	}
	return table
}()

var (
	errTimeForm  = errors.New("must look like 2026-02-16T15:30:00Z")
	errTimeZone  = errors.New("has no time zone; add Z for UTC, or an offset such as +01:00")
	errTimeRange = errors.New("names a date or time that does not exist")
)

// ParseTime reads a timestamp: RFC 3339, or the ISO 8601 forms with an offset of
// +0100 or +01, or without seconds. The error continues a sentence that starts
// with the value's name.
func ParseTime(s string) (time.Time, error) {
	in := timeScanner{rest: s}
	year := in.number("", 4)
	month := in.number("-", 2)
	day := in.number("-", 2)
	hour := in.number("Tt", 2)
	minute := in.number(":", 2)
	second, nanos := 0, 0
	if in.next(":") {
		second = in.number("", 2)
		nanos = in.fraction()
	}
	if !in.failed && in.rest == "" {
		return time.Time{}, errTimeZone
	}
	offset := in.offset()
	if in.failed || in.rest != "" {
		return time.Time{}, errTimeForm
	}

	local := time.Date(year, time.Month(month), day, hour, minute, 0, nanos, time.UTC)
	utc := local.Add(-offset)
	leapSecond := second == 60 && utc.Hour() == 23 && utc.Minute() == 59
	dateExists := int(local.Month()) == month && local.Day() == day
	timeExists := hour <= 23 && minute <= 59 && (second <= 59 || leapSecond)
	if !dateExists || !timeExists {
		return time.Time{}, errTimeRange
	}
	return utc.Add(time.Duration(second) * time.Second), nil
}

// timeScanner remembers a failure, so that its caller need check only once.
type timeScanner struct {
	rest   string
	failed bool
}

// next consumes one character if it is among chars.
func (in *timeScanner) next(chars string) bool {
	if in.rest == "" || strings.IndexByte(chars, in.rest[0]) < 0 {
		return false
	}
	in.rest = in.rest[1:]
	return true
}

// number consumes one of separators, if any are given, and then width digits.
func (in *timeScanner) number(separators string, width int) (n int) {
	if separators != "" && !in.next(separators) || len(in.rest) < width || !all(in.rest[:width], isDigit) {
		in.failed = true
		return 0
	}
	for i := range width {
		n = n*10 + int(in.rest[i]-'0')
	}
	in.rest = in.rest[width:]
	return n
}

func (in *timeScanner) fraction() (nanos int) {
	if !in.next(".,") {
		return 0
	}
	nanos = in.number("", 1) * 1e8
	for unit := int(1e7); in.rest != "" && isDigit(in.rest[0]); unit /= 10 {
		nanos += in.number("", 1) * unit
	}
	return nanos
}

func (in *timeScanner) offset() time.Duration {
	if in.next("Zz") {
		return 0
	}
	sign := time.Duration(1)
	if strings.HasPrefix(in.rest, "-") {
		sign = -1
	}
	hours := in.number("+-", 2)
	minutes := 0
	if in.next(":") || in.rest != "" {
		minutes = in.number("", 2)
	}
	in.failed = in.failed || hours > 23 || minutes > 59
	return sign * time.Duration(hours*60+minutes) * time.Minute
}

func all(s string, ok func(byte) bool) bool {
	for i := range len(s) {
		if !ok(s[i]) {
			return false
		}
	}
	return true
}

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLower(c byte) bool  { return 'a' <= c && c <= 'z' }
func isLetter(c byte) bool { return isLower(c | 0x20) }
