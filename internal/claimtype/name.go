package claimtype

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// IsFormerCore reports whether MIR has moved a type, given by its full name, out of "mir.".
func IsFormerCore(name string) bool {
	switch name {
	case "mir.review.submitted", "mir.review.received", "mir.policy.warning", "mir.policy.violation",
		"mir.terms.violation":
		return true
	}
	return false
}

// Parse is [typed.Type] with an error that names a character which is out of place.
func Parse(text string) (string, error) {
	name, err := typed.Type(text)
	if err == nil {
		return name, nil
	}

	start := len(text) - len(strings.TrimLeftFunc(text, unicode.IsSpace))
	if owner, _, found := strings.Cut(text, ":"); found {
		if _, err := typed.Domain(owner); err != nil {
			return "", fmt.Errorf("has a colon, and what stands before it %w", err)
		}
		start = len(owner) + 1
	} else if rest := text[start:]; len(rest) > 4 && strings.EqualFold(rest[:4], "mir.") {
		start += 4
	}
	if at, rule := misplaced(strings.TrimRightFunc(text[start:], unicode.IsSpace)); rule != "" {
		character, _ := utf8.DecodeRuneInString(text[start+at:])
		place := utf8.RuneCountInString(text[:start+at]) + 1
		return "", fmt.Errorf("has %+q at character %d; %s", string(character), place, rule)
	}
	return "", err
}

// misplaced returns the offset of the first character that breaks a rule of "category.action", and that rule.
func misplaced(name string) (at int, rule string) {
	dot := strings.IndexByte(name, '.')
	for at, r := range name {
		inAction := dot >= 0 && at > dot
		isLetter := 'a' <= r|0x20 && r|0x20 <= 'z'
		switch {
		case isLetter:
		case at == 0 || at == dot+1:
			return at, "the parts before and after the dot must each start with a letter from a to z"
		case at == dot, '0' <= r && r <= '9', r == '_' && inAction:
		case r == '.':
			return at, "a type has only two parts, so join further words with _, as in loyalty.points_earned"
		case inAction:
			return at, "after the dot, write only a to z, digits and _, as in loyalty.points_earned"
		case dot < 0:
			return at, "write two parts with a dot between them, as in transaction.completed"
		default:
			return at, "before the dot, write only a to z and digits, as in orderitem.added"
		}
	}
	return 0, ""
}

// misspelt returns the core type that name is a slip for, or "". Another word is no slip,
// however near it is: account.deleted does not mean account.created, nor unverified verified.
func misspelt(name string) string {
	category, action, _ := strings.Cut(strings.TrimPrefix(name, "mir."), ".")
	for _, entry := range core {
		coreCategory, coreAction, _ := strings.Cut(entry.name, ".")
		isStem := len(action) >= 4 && strings.HasPrefix(coreAction, action)
		if isSlip(category, coreCategory) && (isStem || isSlip(action, coreAction)) {
			return "mir." + entry.name
		}
	}
	return ""
}

// isSlip allows one wrong letter, two that are swapped, or two wrong ones in a long word with the right start.
func isSlip(word, right string) bool {
	const long = 8
	distance := levenshtein.ComputeDistance(word, right)
	if distance != 2 {
		return distance < 2
	}
	for i := range len(right) - 1 {
		if word == right[:i]+right[i+1:i+2]+right[i:i+1]+right[i+2:] {
			return true
		}
	}
	return len(right) >= long && word[:2] == right[:2]
}
