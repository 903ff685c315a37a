package typed

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// Misspelling returns the choice that name is a slip of the pen for, if there is one.
// It makes no far-fetched guess.
func Misspelling(name string, choices []string) (choice string, found bool) {
	name = letters(name[:min(len(name), 100)])
	least := max(1, min(len(name)/4, 3)) + 1 // one slip in four letters
	for _, candidate := range choices {
		if n := slips(name, letters(candidate)); n < least {
			choice = candidate
			least = n
		}
	}
	return choice, choice != ""
}

// letters returns what user_id, userID and "User Id" have in common.
func letters(name string) string {
	return strings.NewReplacer("_", "", "-", "", " ", "").Replace(strings.ToLower(name))
}

// slips is the edit distance, in which two neighbours that have changed places count once.
func slips(written, meant string) int {
	for i := 1; i < len(written) && written != meant; i++ {
		if written[:i-1]+written[i:i+1]+written[i-1:i]+written[i+1:] == meant {
			return 1
		}
	}
	return levenshtein.ComputeDistance(written, meant)
}
