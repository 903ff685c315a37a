package cli

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/signer"
)

func (a *app) subjectCommand() *cobra.Command {
	var request signer.Request
	var command *cobra.Command
	command = a.nodeCommand("subject [FILE...]",
		"Print the subject of a user, from --user-id or JSON Lines", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, paths []string) error {
			derive := func(r signer.Request) (string, error) {
				subject, err := n.Signer.Subject(ctx, nil, r)
				if a.json {
					subject = `{"subject":"` + subject + `"}`
				}
				return subject, err
			}
			if command.Flags().Changed("user-id") {
				subject, err := derive(request)
				if err != nil {
					return asUsage(err)
				}
				a.printf("%s", subject)
				return nil
			}
			return a.answerLines(ctx, paths, "user", func(values []jsonstream.Value) []answer {
				answers := make([]answer, len(values))
				for i, value := range values {
					r, err := signer.ParseRequest(value.Text) // so that a file of events serves too
					answers[i] = answer{line: value.Line, err: err}
					if err == nil {
						r.Domain = cmp.Or(r.Domain, request.Domain)
						answers[i].text, answers[i].err = derive(r)
					}
				}
				return answers
			})
		})
	command.Example = "  mir-keyd subject --user-id u-1001"
	userFlags(command, &request)
	return command
}
