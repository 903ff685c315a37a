package cli

import (
	"context"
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
	command = a.nodeCommand("sign [FILE...]",
		"Sign and store events, from flags or JSON Lines, and print the claims", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, paths []string) error {
			broken := a.restoreWebroots(ctx, n)
			eventFlags := []string{"user-id", "subject", "timestamp", "metadata", "idempotency-key"}
			if !slices.ContainsFunc(eventFlags, command.Flags().Changed) {
				return a.signLines(ctx, n, paths, request, broken, show)
			}
			if len(paths) > 0 {
				return usagef("give the event by flags or in files, not both; only --domain and --type apply to files")
			}
			if metadata != "" {
				request.Metadata = []byte(metadata)
			}
			if err := broken.check(request.Domain); err != nil {
				return err
			}
			outcomes, err := n.Signer.Sign(ctx, nil, []signer.Request{request})
			if err == nil {
				err = outcomes[0].Err
			}
			if err != nil {
				return asUsage(err)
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
	flags.StringVar(&request.IdempotencyKey, "idempotency-key", "",
		"a `KEY` under which repeating the command signs nothing new")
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

func (a *app) signLines(
	ctx context.Context, n *node.Node, paths []string, defaults signer.Request,
	broken brokenWebroots, show func(*registry.Record) string,
) error {
	return a.answerLines(ctx, paths, "event", func(values []jsonstream.Value) []answer {
		texts := make([]jsontext.Value, len(values))
		for i, value := range values {
			texts[i] = value.Text
		}
		var outcomes []registry.Outcome
		err := broken.checkEvents(texts, defaults.Domain)
		if err == nil {
			outcomes, err = n.Signer.SignJSON(ctx, nil, texts, defaults)
		}
		answers := make([]answer, len(values))
		for i, value := range values {
			answers[i] = answer{line: value.Line, err: err}
			if err == nil {
				answers[i].err = outcomes[i].Err
			}
			if answers[i].err == nil {
				answers[i].text = show(outcomes[i].Record)
			}
		}
		return answers
	})
}
