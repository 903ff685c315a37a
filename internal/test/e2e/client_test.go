package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// forgetful delivers every request, and loses every other answer.
type forgetful struct{ sent int }

func (f *forgetful) RoundTrip(r *http.Request) (*http.Response, error) {
	answer, err := httpClient.Transport.RoundTrip(r)
	if f.sent++; err == nil && f.sent%2 == 1 {
		return nil, errors.Join(errors.New("lost"), answer.Body.Close())
	}
	return answer, err
}

func TestGoClient(t *testing.T) {
	t.Parallel()
	i, ctx := start(t, settings{}), t.Context()
	c := client.New("http://"+i.local+"/", client.Options{Token: i.token, HTTPClient: &http.Client{Transport: &forgetful{}}})
	purchase := client.Event{Type: "transaction.completed", UserID: "7", Metadata: []byte(`{"q":"<\u0000>"}`)}
	first := Must(c.Sign(ctx, purchase))(t)
	results := Must(c.SignBatch(ctx, []client.Event{purchase, {Type: "nonsense"}, purchase}))(t)
	Equal(t, "the refusal", fmt.Sprint(results[0].Err == nil, results[1].Err.Status, results[1].Err.Temporary()), "true 400 false")
	Equal(t, "claims after retries", i.size(), 3)

	c = client.New("http://"+i.local, client.Options{Token: i.token})
	var listed []string
	for record, err := range c.Claims(ctx, client.Query{Subject: Must(c.Subject(ctx, "", "7"))(t), Order: client.ByArrival, PageSize: 2}) {
		OK(t, err)
		listed = append(listed, record.ClaimID)
	}
	Equal(t, "listed", fmt.Sprint(listed), fmt.Sprint([]string{first.ClaimID, results[0].Value.ClaimID, results[2].Value.ClaimID}))
	Equal(t, "submitted again", Must(c.Submit(ctx, first.Claim))(t).IngestedAt, first.IngestedAt)
	Equal(t, "got", string(Must(c.Get(ctx, first.ClaimID))(t).Claim), string(first.Claim))
	many := Must(c.GetBatch(ctx, append(make([]string, 150), first.ClaimID)))(t)
	Equal(t, "batch", fmt.Sprint(many[0].Err.Code, many[150].Value.SigHash), "NOT_FOUND"+first.SigHash)
	_, err := client.New("http://"+i.local, client.Options{}).Sign(ctx, purchase)
	refusal, _ := errors.AsType[*client.Error](err)
	Equal(t, "without a token", refusal.Code, "UNAUTHORIZED")
}

func readProject(t *testing.T, path ...string) string {
	return string(Must(os.ReadFile(filepath.Join(need.Root(), filepath.Join(path...))))(t))
}

// snippet returns a page's first code block in a language.
func snippet(t *testing.T, page, language string) string {
	return regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(readProject(t, "docs", page))[1]
}

func TestTheExamplesInTheManual(t *testing.T) {
	t.Parallel()
	for language, program := range map[string][]string{"sh": {"sh", "a.sh"}, "go": {"go", "run", "a.go"}, "js": {"node", "a.mjs"}, "python": {"python3", "a.py"}} {
		t.Run(language, func(t *testing.T) {
			need.Program(t, strings.Replace(program[0], "sh", "curl", 1))
			i, last := start(t, settings{}), len(program)-1
			command := exec.Command(program[0], append(program[1:last:last], WriteFile(t, i.dir, program[last], snippet(t, "signing.md", language)))...)
			command.Dir, command.Env = need.Root(), append(os.Environ(), "MIR_URL=http://"+i.local, "MIR_TOKEN="+i.token)
			r := run(command, "")
			Equal(t, "exit code, after "+r.stderr, r.code, 0)
			Contains(t, r.stdout, i.stored("shop.test")[0].ClaimID)
		})
	}
}
