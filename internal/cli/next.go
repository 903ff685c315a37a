package cli

import (
	"regexp"
	"strings"
)

// nextStep is a command that carries on where another ended.
type nextStep struct {
	Why     string `json:"why"`
	Command string `json:"command"`
}

var needsNoQuotes = regexp.MustCompile(`^[\w@%+=:,./-][\w@%+=:,./#-]*$`)

func shellWord(text string) string {
	if needsNoQuotes.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// nextStep writes the command so that it can be pasted into a shell.
func (a *app) nextStep(why string, args ...string) nextStep {
	if a.configFlag != "" {
		args = append(args, "--config", a.configFlag)
	}
	words := []string{"mir-keyd"}
	for _, arg := range args {
		words = append(words, shellWord(arg))
	}
	return nextStep{Why: why, Command: strings.Join(words, " ")}
}

func (a *app) printNext(steps []nextStep) {
	if len(steps) > 0 {
		a.printf("Next:")
	}
	for _, step := range steps {
		a.printf("  # %s", step.Why)
		if step.Command != "" {
			a.printf("  %s", step.Command)
		}
	}
}
