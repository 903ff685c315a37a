// Package doubt spots values that are well-formed but probably a mistake: a user called
// "undefined", a date in 1970, a number that will not survive.
//
// The checks run on every event, so an ordinary value costs no allocation and meets no
// regular expression.
package doubt

// The codes of doubts. Apps and alerts match on them, so they never change.
const (
	PlaceholderID  = "PLACEHOLDER_ID"
	DamagedID      = "DAMAGED_ID"
	ShortID        = "SHORT_ID"
	UnsetDate      = "UNSET_DATE"
	FragileNumber  = "FRAGILE_NUMBER"
	PersonalData   = "PERSONAL_DATA"
	FormerCoreType = "FORMER_CORE_TYPE"
	SameClaim      = "SAME_CLAIM"
)

// Codes lists every code.
func Codes() []string {
	return []string{
		PlaceholderID, DamagedID, ShortID, UnsetDate, FragileNumber, PersonalData, FormerCoreType, SameClaim,
	}
}

// Doubt is one reason to think twice. The zero value is none.
type Doubt struct {
	Code   string
	Member string
	// Message names the member, the cause and the fix, and never the value.
	Message string
}
