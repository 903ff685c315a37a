//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"strings"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const (
	event      = `{"type":"transaction.completed","userId":"u-0"}`
	keyedEvent = `{"type":"transaction.completed","userId":"u-0","idempotencyKey":"order-1","metadata":{"n":1}}`
	byArrival  = "/v1/claims?domain=shop.test&order=ingested:asc&limit=200"
)

type record struct {
	ClaimID    string
	IngestedAt string
	Claim      json.RawMessage
}

// signed is the members of a claim that the tests ask for.
type signed struct{ Subject, Type, KeyFingerprint string }

type page struct {
	Data       []record
	Pagination struct {
		Cursor  string
		HasMore bool
	}
}

func (i *install) sign(body string) record {
	i.t.Helper()
	return decode[record](i.t, i.post("/v1/sign", body).want(201))
}

// signMany signs events of several users and types, whose timestamps are not in order of arrival.
func (i *install) signMany(n int) (records []record) {
	types := []string{"transaction.completed", "account.created"}
	var events []string
	for k := range n {
		const format = `{"type":%q,"userId":"u-%d","timestamp":"2024-%02d-01T00:00:00Z","metadata":{"k":%d,"n":%d}}`
		events = append(events, fmt.Sprintf(format, types[k%2], k%7, 1+k%12, k, n))
	}
	answer := i.post("/v1/sign/batch", `{"requests":[`+strings.Join(events, ",")+"]}").want(200)
	type outcome struct {
		Status int
		Record record
	}
	for _, result := range decode[struct{ Results []outcome }](i.t, answer).Results {
		Equal(i.t, "status in a batch", result.Status, 201)
		records = append(records, result.Record)
	}
	return records
}

// list follows a listing from a cursor, which may be empty, to its end.
func (i *install) list(path, cursor string) (records []record, last string) {
	for {
		p := decode[page](i.t, i.get(path+"&cursor="+cursor).want(200))
		records = append(records, p.Data...)
		cursor = p.Pagination.Cursor
		if !p.Pagination.HasMore {
			return records, cursor
		}
	}
}

func (i *install) all(path string) []record {
	records, _ := i.list(path, "")
	return records
}

func ids(records []record) (list []string) {
	for _, r := range records {
		list = append(list, r.ClaimID)
	}
	return list
}

func (i *install) sameRecords(what string, got, want []record) {
	i.t.Helper()
	Equal(i.t, what+": claims", len(got), len(want))
	for n := range want {
		Equal(i.t, fmt.Sprintf("%s: claim %d", what, n), fmt.Sprintf("%s", got[n]), fmt.Sprintf("%s", want[n]))
	}
}

type forwardStatus struct {
	Registry                   string
	Backlog, Retrying, Refused int
}

// forwarding returns what the daemon still owes a registry.
func (i *install) forwarding(to *install) forwardStatus {
	for _, f := range decode[struct{ Forwards []forwardStatus }](i.t, i.get("/v1/status").want(200)).Forwards {
		if f.Registry == to.url() {
			return f
		}
	}
	i.t.Fatalf("the status does not name %s", to.url())
	return forwardStatus{}
}

func (i *install) awaitForwarding(to *install) {
	Eventually(i.t, "the backlog is sent", func() bool {
		f := i.forwarding(to)
		return f.Backlog+f.Retrying == 0
	})
}
