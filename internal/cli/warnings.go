package cli

import (
	"fmt"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

const (
	// maxShown is how often one warning is printed.
	maxShown = 100
	// maxKinds bounds the warnings that are told apart, since each metadata name makes another.
	maxKinds = 100
)

// warningCounts counts every warning, and keeps repeated ones from burying the rest.
type warningCounts struct {
	total  int
	byText map[string]int
}

// add counts a warning, and reports whether to print it.
func (c *warningCounts) add(warning httpapi.Warning) bool {
	if c.byText == nil {
		c.byText = map[string]int{}
	}
	text := warning.Message
	if c.byText[text] == 0 && len(c.byText) >= maxKinds {
		text = "various, with the code " + warning.Code
	}
	c.total++
	c.byText[text]++
	return c.byText[text] <= maxShown
}

// leftOut returns a line for each warning that was not printed every time.
func (c *warningCounts) leftOut() []string {
	var lines []string
	for text, n := range c.byText {
		if n > maxShown {
			lines = append(lines, fmt.Sprintf("%d more, not shown: %s", n-maxShown, text))
		}
	}
	slices.Sort(lines)
	return lines
}
