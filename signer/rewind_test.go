package signer_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
)

// A step that read the cursor before a rewind must not write it back afterwards, or
// the registry that lost its claims would never be sent them again.
func TestARewindIsNotLostToAStepInFlight(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		var received []int
		beforeAnswering := make(chan func(), 1)
		f, _ := forwarding(t, options, func(w http.ResponseWriter, r *http.Request) {
			var batch struct{ Claims []json.RawMessage }
			_ = json.NewDecoder(r.Body).Decode(&batch)
			for _, text := range batch.Claims {
				received = append(received, number(text))
			}
			select {
			case hook := <-beforeAnswering:
				hook()
			default:
			}
			results := slices.Repeat([]string{`{"status":201}`}, len(batch.Claims))
			fmt.Fprintf(w, `{"results":[%s]}`, strings.Join(results, ","))
		})
		OK(t, f.Flush(t.Context()))
		Equal(t, "received at first", fmt.Sprint(received), "[0 1 2 3 4]")

		c := NewIssuer("shop.example", "").Sign(t, claim.Event{Metadata: []byte(`{"n":5}`)})
		Must(f.Ledger.Append(t.Context(), []registry.Entry{{Claim: c, Text: c.JSON()}}))(t)
		var rewindErr error
		beforeAnswering <- func() {
			received = nil // the registry loses everything, the claim in flight too
			rewindErr = f.Rewind(t.Context())
		}
		OK(t, f.Flush(t.Context()))
		OK(t, rewindErr)

		OK(t, f.Flush(t.Context()))
		Equal(t, "received after the rewind", fmt.Sprint(received), "[0 1 2 3 4 5]")
		Equal(t, "state", state(t, f), "backlog=0 retrying=0 refused=0")

		// A step from the very start finds the cursor where a rewind leaves it.
		OK(t, f.Rewind(t.Context()))
		beforeAnswering <- func() {
			received = nil
			rewindErr = f.Rewind(t.Context())
		}
		OK(t, f.Flush(t.Context()))
		OK(t, rewindErr)
		OK(t, f.Flush(t.Context()))
		Equal(t, "received after a rewind of the first step", fmt.Sprint(received), "[0 1 2 3 4 5]")
	})
}
