package client

import (
	"cmp"
	"context"
	"encoding/json"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
)

// This file keeps one record from spoiling its page.

const fullPage = 200

// readPage asks for fewer records while the answer is too large to read.
func (c *Client) readPage(ctx context.Context, q Query) (Page, error) {
	for {
		text, err := c.exchange(ctx, "/v1/claims?"+q.params().Encode(), nil)
		if err != nil {
			return Page{}, err
		}
		q.PageSize = cmp.Or(q.PageSize, fullPage) / 4
		if len(text) < maxResponse || q.PageSize < 1 {
			return decodePage(text)
		}
	}
}

func decodePage(text []byte) (Page, error) {
	var page Page
	if decode(text, &page) == nil {
		return page, nil
	}

	var loose struct {
		Page
		Items []jsontext.Value `json:"data"`
	}
	if err := decode(blankInvalidRecords(text), &loose); err != nil {
		return Page{}, err
	}
	for _, item := range loose.Items {
		members, _ := jsonstream.Members(item)
		record := Record{Claim: json.RawMessage(members["claim"])}
		_ = decode(members["claimId"], &record.ClaimID) // what is unreadable stays empty
		_ = decode(item, &record)
		loose.Records = append(loose.Records, record)
	}
	return loose.Page, nil
}

// blankInvalidRecords replaces with {} each record that no decoder would read past, such as
// one that is nested too deeply. It goes by brackets and quotes alone.
func blankInvalidRecords(page []byte) (out []byte) {
	const recordDepth = 2 // within the page, and within its list
	var depth, start, copied int
	inString := false
	for i := 0; i < len(page); i++ {
		switch b := page[i]; {
		case inString && b == '\\':
			i++
		case b == '"':
			inString = !inString
		case inString:
		case b == '{' || b == '[':
			if depth == recordDepth {
				start = i
			}
			depth++
		case b == '}' || b == ']':
			depth--
			if depth == recordDepth && !jsontext.Value(page[start:i+1]).IsValid(jsonstream.Lenient...) {
				out = append(append(out, page[copied:start]...), "{}"...)
				copied = i + 1
			}
		}
	}
	return append(out, page[copied:]...)
}
