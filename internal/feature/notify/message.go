package notify

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// The types of message.
const (
	typeRotated   = "key.rotated"
	typeRevoked   = "key.revoked"
	typeUnknown   = "key.unknown"
	typeBegan     = "problem.began"
	typeContinues = "problem.continues"
	typeEnded     = "problem.ended"
	typeTest      = "test"
)

// message is one notification. Its ID and body are the same at every try.
type message struct {
	seq  int64
	id   string
	body body
}

type body struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Text      string    `json:"text"`
	Data      data      `json:"data"`
}

type data struct {
	Installation string `json:"installation"`
	// Count includes the items that are left out for want of room.
	Count   int      `json:"count"`
	Domains []string `json:"domains"`
	Items   []item   `json:"items"`
}

// item is one key or problem.
type item struct {
	// Problem is the same when a problem begins, continues and ends.
	Problem     string    `json:"problem,omitzero"`
	Domain      string    `json:"domain,omitzero"`
	Fingerprint string    `json:"fingerprint,omitzero"`
	Previous    string    `json:"previous,omitzero"`
	At          time.Time `json:"at"`
	Message     string    `json:"message"`
}

// Chat services refuse long messages: Discord from 2,000 characters of text.
const (
	maxText    = 1800
	maxItems   = 16 << 10
	maxDomains = 8 << 10
)

// headlines has each type's first line, for one item and for several.
var headlines = map[string][2]string{
	typeRotated:   {"a key was rotated", "%d keys were rotated"},
	typeRevoked:   {"a key was revoked", "%d keys were revoked"},
	typeUnknown:   {"an unknown key is published", "%d unknown keys are published"},
	typeBegan:     {"a problem began", "%d problems began"},
	typeContinues: {"a problem continues", "%d problems continue"},
	typeEnded:     {"this problem has ended", "these %d problems have ended"},
}

// gather makes one message of any number of items.
func (n *Notifier) gather(kind string, items []item) message {
	headline := headlines[kind][0]
	if len(items) > 1 {
		headline = fmt.Sprintf(headlines[kind][1], len(items))
	}
	return n.compose(kind, headline, items)
}

func (n *Notifier) compose(kind, headline string, items []item) message {
	machine, _ := os.Hostname() // for a plain registry that has no name of its own
	about := data{Installation: cmp.Or(n.config.Hostname(), machine), Count: len(items)}
	text := fmt.Sprintf("mir-keyd at %s: %s", about.Installation, headline)
	var unshown, itemsSize, domainsSize int
	for _, it := range items {
		it.At = it.At.UTC().Truncate(time.Second)
		it.Message = defuse(it.Message)
		line := "\n- " + it.Message
		if unshown == 0 && len(text)+len(line) <= maxText {
			text += line
		} else {
			unshown++
		}

		itemsSize += len(encode(it))
		if itemsSize <= maxItems {
			about.Items = append(about.Items, it)
		}
		if it.Domain != "" && domainsSize < maxDomains && !slices.Contains(about.Domains, it.Domain) {
			about.Domains = append(about.Domains, it.Domain)
			domainsSize += len(it.Domain)
		}
	}
	if unshown > 0 {
		text += fmt.Sprintf("\n- and %d more; see \"mir-keyd status\"", unshown)
	}
	return message{
		id:   "msg_" + rand.Text(),
		body: body{Type: kind, Timestamp: n.now().UTC().Truncate(time.Millisecond), Text: text, Data: about},
	}
}

func encode[T body | item | textOnly](value T) []byte {
	encoded, _ := json.Marshal(value) // defuse has left only valid UTF-8
	return encoded
}

// Services differ in how they escape, and mail does not at all. So what any of them acts on is replaced by
// something that reads alike: mentions (@here, <!channel>, <at>, ~channel), links, code, emphasis and mail's ~.
var (
	markup = strings.NewReplacer("@", "(at)", "<", "‹", ">", "›", "~", "∼", "`", "'", "*", "∗")
	// Markdown would turn &#64; back into @.
	entity = regexp.MustCompile(`&(#|\w+;)`)
)

// maxLine is in bytes, and leaves room in a text for at least one line.
const maxLine = 1200

// defuse returns text as one bounded line that no chat service, mail program or terminal acts on.
func defuse(text string) string {
	line := markup.Replace(terminal.Line(text))
	line = entity.ReplaceAllString(line, "& $1")
	line = strings.ReplaceAll(line, "](", "] (") // last, since "(at)" can make one
	if len(line) > maxLine {
		line = strings.ToValidUTF8(line[:maxLine], "") + "…"
	}
	return line
}
