package pii

import (
	"regexp"
	"slices"
	"strings"
)

var (
	// After a letter or digit, a plus starts a zone offset or a build number.
	phone = regexp.MustCompile(`(?:^|[^\pL\pN+/])\+ ?(\(?[1-9][\d\p{Zs}().\-/]{6,}\d)(?:$|[^\pL\pN=+]|x|ext)`)

	// What else starts with a plus and goes on in digits.
	zoneOffset  = regexp.MustCompile(`(?:\d:\d\d(?:[.,]\d+)?(?: [AP]M)?|GMT|UTC) \+(?:1[0-4]00|1030|1[23]45)\b`)
	coordinates = regexp.MustCompile(
		`[+-]?\b[0-8]?\d\.(\d{3,})(?:[,;/] ?[+-]?| [+-]?|[+-])(?:1[0-7]\d|0?\d?\d)\.(\d{3,})(?:$|[^\d.]|\.$)`)
	groupedAmount = regexp.MustCompile(
		`\+\d{1,3}(?:(?:\p{Zs}\d{3})+[.,]|(?:\.\d{3})+,)\d\d(?:$|[^\d\p{Zs}.-]|\p{Zs}\D)`)
	decimal = regexp.MustCompile(`^(\d+)\.(\d+)$`)
)

func hasPhone(text string) bool {
	if !strings.Contains(text, "+") || !hasPhoneShape(text) {
		return false
	}
	text = zoneOffset.ReplaceAllString(text, ";")
	text = groupedAmount.ReplaceAllString(text, ";")
	text = coordinates.ReplaceAllStringFunc(text, func(pair string) string {
		first := coordinates.FindStringSubmatch(pair)[1]
		if strings.Count(pair, "+") >= 2 && 9 <= len(first) && len(first) <= 11 {
			return pair // as likely two numbers in the form +44.2079460958
		}
		return ";"
	})
	return hasPhoneShape(text)
}

func hasPhoneShape(text string) bool {
	return slices.ContainsFunc(phone.FindAllStringSubmatch(text, -1), func(match []string) bool {
		const fewest, most = 8, 15 // E.164
		number := match[1]
		grouped := strings.Trim(number, "0123456789") != ""
		return digits(number) >= fewest && (digits(number) <= most || grouped) && !isDecimal(number)
	})
}

// isDecimal tells a signed quantity from a phone number with one dot, as WHOIS writes them:
// +1.4155550132. It is a phone number only if both parts have a length that one could have.
func isDecimal(number string) bool {
	match := decimal.FindStringSubmatch(number)
	if match == nil {
		return false
	}
	whole := match[1]
	fraction := match[2]
	switch {
	case len(fraction) < 7 || digits(number) > 15:
		return true
	case len(fraction) == 8 && strings.HasSuffix(fraction, "0000"): // padded, as coin amounts are
		return true
	case len(whole) == 1: // both such countries have ten digits
		return len(fraction) != 10
	case len(whole) == 2:
		return len(fraction) == 7
	case len(whole) == 3: // no country code of three digits starts with 1, and longitudes do
		return whole[0] == '1'
	}
	return digits(number) < 11 || len(fraction) == 8 && whole[0] == '1' // with an area code before the dot
}
