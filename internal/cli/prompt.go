package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// awaitLine returns what read does, unless Ctrl-C comes first.
func awaitLine(ctx context.Context, read func() string) (string, error) {
	line := make(chan string, 1)
	go func() { line <- read() }()
	select {
	case text := <-line:
		return strings.TrimSpace(text), nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// confirm asks before something that cannot be undone.
func (a *app) confirm(ctx context.Context, question string) error {
	return a.ask(ctx, question+" This cannot be undone.")
}

func (a *app) ask(ctx context.Context, question string) error {
	a.sayf("%s [y/N]", question)
	answer, err := awaitLine(ctx, func() string {
		line, _ := bufio.NewReader(a.stdin).ReadString('\n') // no answer is a no
		return strings.ToLower(line)
	})
	switch {
	case err != nil || answer == "y" || answer == "yes":
		return err
	case answer == "" && !terminal.Is(os.Stdin):
		return usagef("nothing was changed, as there is no terminal to ask; add --yes")
	}
	return errors.New("nothing was changed")
}

// askHidden reads a line from the terminal without showing it.
func (a *app) askHidden(ctx context.Context, prompt string) (string, error) {
	input := int(os.Stdin.Fd())
	state, err := term.GetState(input)
	if err != nil {
		return "", err
	}
	fmt.Fprint(a.stderr, prompt)
	answer, err := awaitLine(ctx, func() string {
		line, _ := term.ReadPassword(input) // the caller refuses an empty answer
		return string(line)
	})
	fmt.Fprintln(a.stderr)
	return answer, errors.Join(err, term.Restore(input, state))
}
