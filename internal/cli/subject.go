package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/cli/eventfile"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/signer"
)

func (a *app) subjectCommand() *cobra.Command {
	var request signer.Request
	options := eventfile.Options{UsersOnly: true}
	var command *cobra.Command
	command = a.nodeCommand("subject [FILE...]",
		"Print the subject of a user, from --user-id, CSV or JSON Lines", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, paths []string) error {
			derive := a.deriveSubjects(n.Signer)
			if command.Flags().Changed("user-id") {
				if len(paths) > 0 {
					return usagef("give the user by --user-id or in files, not both")
				}
				one := derive(ctx, []signer.Request{request})[0]
				if one.err != nil {
					return asUsage(one.err)
				}
				a.printf("%s", one.text)
				return nil
			}

			run := fileRun{
				app:      a,
				noun:     "user",
				options:  options,
				defaults: request,
				answer:   derive,
				progress: a.progress("users"),
			}
			err := run.files(ctx, paths)
			if err == nil && run.refused > 0 {
				err = fmt.Errorf("%s printed, %d refused", count(run.fresh, "subject"), run.refused)
			}
			return err
		})
	command.Example = "  mir-keyd subject --user-id u-1001"
	userFlags(command, &request)
	encodingFlag(command, &options)
	return command
}

func (a *app) deriveSubjects(s *signer.Signer) answerFunc {
	return func(ctx context.Context, requests []signer.Request) []answer {
		answers := make([]answer, len(requests))
		for i, request := range requests {
			subject, err := s.Subject(ctx, nil, request)
			if a.json {
				subject = `{"subject":"` + subject + `"}`
			}
			answers[i] = answer{text: subject, err: err}
		}
		return answers
	}
}
