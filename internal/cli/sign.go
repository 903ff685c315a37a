package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

func userFlags(command *cobra.Command, r *signer.Request) {
	domainFlag(command, &r.Domain)
	command.Flags().StringVar(&r.UserID, "user-id", "", "your own `ID` for the user, which is never stored")
	command.Flags().SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		if name == "user" || strings.EqualFold(name, "userId") {
			return "user-id"
		}
		return pflag.NormalizedName(name)
	})
}

func (a *app) signCommand() *cobra.Command {
	var request signer.Request
	var metadata string
	var records bool
	show := func(record *registry.Record) string {
		if records {
			return string(record.AppendJSON(nil))
		}
		return string(record.Claim)
	}
	var command *cobra.Command
	command = a.nodeCommand("sign [FILE...]", "Sign and store events, from flags or JSON Lines, and print the claims", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, paths []string) error {
			if !slices.ContainsFunc([]string{"user-id", "subject", "timestamp", "metadata", "idempotency-key"}, command.Flags().Changed) {
				return a.signLines(ctx, n, paths, request, show)
			}
			if len(paths) > 0 {
				return usagef("give the event by flags or in files, not both; only --domain and --type apply to files")
			}
			if metadata != "" {
				request.Metadata = []byte(metadata)
			}
			outcomes, err := n.Signer.Sign(ctx, nil, []signer.Request{request})
			if err != nil || outcomes[0].Err != nil {
				return asUsage(cmp.Or(err, outcomes[0].Err))
			}
			a.printf("%s", show(outcomes[0].Record))
			return nil
		})
	command.Example = `  mir-keyd sign --type transaction.completed --user-id u-1001 --metadata '{"total":1999}'
  mir-keyd sign events.jsonl > claims.jsonl`
	userFlags(command, &request)
	flags := command.Flags()
	flags.StringVar(&request.Type, "type", "", "the claim `TYPE`, such as transaction.completed")
	flags.StringVar(&request.Subject, "subject", "", "a subject `HASH`, in place of --user-id")
	flags.StringVar(&request.Timestamp, "timestamp", "", "when it happened, as a `TIME` with a zone (default: now)")
	flags.StringVar(&metadata, "metadata", "", "a `JSON` object")
	flags.StringVar(&request.IdempotencyKey, "idempotency-key", "", "a `KEY` under which repeating the command signs nothing new")
	flags.BoolVar(&records, "records", false, "print whole records, with claimId and ingestedAt")
	return command
}

// asUsage gives a refused flag the exit code of bad usage.
func asUsage(err error) error {
	if httpapi.Public(err).Status == http.StatusBadRequest {
		return usageError{err}
	}
	return err
}

// answer is the output for one line of input, or why there is none.
type answer struct {
	line int
	text string
	err  error
}

// answerLines prints an answer to each value in order. A refused line does not
// stop the others.
func (a *app) answerLines(ctx context.Context, paths []string, noun string, work func([]jsonstream.Value) []answer) error {
	progress, refused := a.progress(noun+"s"), 0
	err := a.eachInput(paths, func(name string, values *jsonstream.Splitter) error {
		empty := true
		err := jsonstream.Process(ctx, values, httpapi.MaxBatch, work, func(answers []answer) error {
			empty = false
			for _, one := range answers {
				switch {
				case one.err == nil:
					a.printf("%s", one.text)
				case httpapi.Public(one.err).Status == http.StatusServiceUnavailable: // every later line would fail too
					return fmt.Errorf("stopped at line %d: %w", one.line, one.err)
				default:
					refused++
					progress.Clear()
					a.sayf("%s:%d: %v", name, one.line, one.err)
				}
			}
			progress.Add(len(answers))
			return a.stdout.Flush()
		})
		if err == nil && empty {
			err = errors.New("it holds no " + noun)
		}
		return err
	})
	progress.Clear()
	if err == nil && refused > 0 {
		err = fmt.Errorf("%s refused; the others are done", count(refused, noun))
	}
	return err
}

func (a *app) signLines(ctx context.Context, n *node.Node, paths []string, defaults signer.Request, show func(*registry.Record) string) error {
	return a.answerLines(ctx, paths, "event", func(values []jsonstream.Value) []answer {
		texts, answers := make([]jsontext.Value, len(values)), make([]answer, len(values))
		for i, value := range values {
			texts[i] = value.Text
		}
		outcomes, err := n.Signer.SignJSON(ctx, nil, texts, defaults)
		for i, value := range values {
			if answers[i] = (answer{line: value.Line, err: err}); err == nil {
				answers[i].err = outcomes[i].Err
			}
			if answers[i].err == nil {
				answers[i].text = show(outcomes[i].Record)
			}
		}
		return answers
	})
}

func (a *app) subjectCommand() *cobra.Command {
	var request signer.Request
	var command *cobra.Command
	command = a.nodeCommand("subject [FILE...]", "Print the subject of a user, from --user-id or JSON Lines", cobra.ArbitraryArgs,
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
					if answers[i] = (answer{line: value.Line, err: err}); err == nil {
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
