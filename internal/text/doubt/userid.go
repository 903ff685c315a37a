package doubt

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// UserID doubts an ID that makes many users one, or one user two.
func UserID(id string) Doubt {
	visible := strings.TrimFunc(id, isInvisible)
	damaged := func(message string) Doubt { return Doubt{Code: DamagedID, Member: "userId", Message: message} }
	const splits = ", so one user may get two subjects; "
	switch {
	case isPlaceholder(strings.Trim(visible, `"'`)):
		return Doubt{
			Code:   PlaceholderID,
			Member: "userId",
			Message: `userId is what a program prints for "no value", so all such users become one; ` +
				"send the user's real ID, or no event",
		}
	case visible != id:
		return damaged("userId starts or ends with white space or an invisible character" + splits + "trim it")
	case strings.ContainsFunc(id, isStray) || strings.HasPrefix(id, bomAsLatin1):
		return damaged("userId holds an invisible or wrongly decoded character" + splits + "remove it at the source")
	case isFloat(id):
		return damaged("userId is written as a floating-point number" + splits + "keep IDs as text or as integers")
	case strings.Contains(id, ",") && groupedDigits.MatchString(id):
		return damaged("userId is a number with thousands separators" + splits + "keep IDs as text or as integers")
	case isWrapped(id):
		return damaged("userId is wrapped in quotes or in the name of a type" + splits + "send the bare ID")
	}
	return Doubt{}
}

const bomAsLatin1 = "ï»¿"

// Only commas count: national ID numbers and IP addresses are written with dots.
var groupedDigits = regexp.MustCompile(`^[1-9]\d{0,2}(?:,\d{3})+$`)

func isInvisible(r rune) bool {
	const brailleBlank, endOfFlag = '\u2800', '\U000E007F'
	if r < utf8.RuneSelf {
		return r <= ' ' || r == unicode.MaxASCII
	}
	return r == brailleBlank ||
		r != endOfFlag && unicode.In(r, unicode.Z, unicode.Cc, unicode.Cf, unicode.Other_Default_Ignorable_Code_Point)
}

// isStray is narrower than isInvisible: names hold spaces, and some scripts need joiners.
func isStray(r rune) bool {
	const softHyphen, zeroWidthSpace, wordJoiner, bom = '\u00AD', '\u200B', '\u2060', '\uFEFF'
	switch r {
	case softHyphen, zeroWidthSpace, wordJoiner, bom, utf8.RuneError:
		return true
	}
	return unicode.IsControl(r)
}

// isFloat knows 731.0, 1e+21, 1.2345678E7 and 1,23457E+17. It passes 12e345, which may be hex.
func isFloat(id string) bool {
	whole, rest := cutDigits(strings.TrimPrefix(id, "-"))
	fraction := ""
	if rest != "" && (rest[0] == '.' || rest[0] == ',') {
		fraction, rest = cutDigits(rest[1:])
	}
	if whole == "" {
		return false
	}
	if rest == "" {
		return fraction != "" && strings.Trim(fraction, "0") == ""
	}
	if rest[0] != 'e' && rest[0] != 'E' {
		return false
	}
	unsigned, hasPlus := strings.CutPrefix(rest[1:], "+")
	exponent, rest := cutDigits(unsigned)
	return exponent != "" && rest == "" && (hasPlus || fraction != "")
}

func cutDigits(text string) (digits, rest string) {
	end := 0
	for end < len(text) && '0' <= text[end] && text[end] <= '9' {
		end++
	}
	return text[:end], text[end:]
}

func isWrapped(id string) bool {
	return between(id, `"`, `"`) || between(id, "'", "'") || between(id, "b'", "'") || between(id, `="`, `"`) ||
		between(id, "Optional[", "]") || between(id, "Optional(", ")") || between(id, "Some(", ")") ||
		between(id, "ObjectId(", ")") || between(id, "UUID(", ")") || between(id, "Decimal(", ")") ||
		between(id, "np.int64(", ")") || between(id, "(", ",)") ||
		strings.HasPrefix(id, "'") && only(id[1:], "0123456789") // a spreadsheet's mark for text
}

func between(text, opening, closing string) bool {
	rest, found := strings.CutPrefix(text, opening)
	return found && strings.HasSuffix(rest, closing)
}

// PlainHashed doubts an ID that is too short to be hashed without a secret.
func PlainHashed(id string) Doubt {
	const randomBitsOfUUID = 122 // which everyone takes for 128
	if capacity(id) >= randomBitsOfUUID {
		return Doubt{}
	}
	return Doubt{
		Code:   ShortID,
		Member: "userId",
		Message: "userId is too short to hold the 128 bits that MIR asks of an ID under a plain hash, so anyone " +
			`could find it by trying; send a random ID such as a UUID, or use subject = "hmac"`,
	}
}

// capacity is the most bits that an ID of this length and alphabet can hold.
func capacity(id string) float64 {
	const bitsOfHex, bitsOfBase36, bitsOfBase64 = 4, 5.17, 6
	switch {
	case only(id, "0123456789abcdefABCDEF-"):
		return bitsOfHex * float64(len(id)-strings.Count(id, "-"))
	case !strings.ContainsFunc(id, unicode.IsUpper) || !strings.ContainsFunc(id, unicode.IsLower):
		return bitsOfBase36 * float64(utf8.RuneCountInString(id))
	}
	return bitsOfBase64 * float64(utf8.RuneCountInString(id))
}

func only(text, characters string) bool { return strings.TrimLeft(text, characters) == "" }
