package eventfile

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/text/typo"
)

const damagedText = `holds a NUL or U+FFFD, which stands for a letter that a conversion lost; ` +
	`export it again as "CSV UTF-8"`

func isDamaged(r rune) bool { return r == 0 || r == utf8.RuneError }

// event reads a row under the current header. No message quotes a cell.
func (t *table) event(row sheet.Row) Event {
	e := Event{Line: row.Line}
	if row.Err != nil {
		e.Err = httpapi.Invalid("", "%v", row.Err)
		return e
	}
	e.Err = t.checkShape(row.Cells)

	for i, column := range t.header.columns[:t.header.named] {
		aboutUser := column == "userId" || column == "domain"
		if e.Err == nil && column != "" && (aboutUser || !t.usersOnly) {
			e.Err = e.set(column, row.Cells[i].Text)
			if column == "userId" && row.Cells[i].Padded && !t.header.padded {
				e.warn("PADDED_CELL", column, "userId has spaces around it, which were dropped; "+
					"if they are part of the ID, put the cell in quotes")
			}
		}
	}
	e.doubtJoinedRows(row.Cells, t.separator)
	e.doubtAccents(t.usersOnly)
	return e
}

// checkShape refuses a row whose cells may have slipped into other columns.
func (t *table) checkShape(cells []sheet.Cell) error {
	h := t.header
	first := cells[slices.IndexFunc(cells, func(cell sheet.Cell) bool { return !isEmpty(cell) })].Text
	if isFooter(first) {
		return httpapi.Invalid("", "this is a row of totals, a rule or a code fence, not an event; delete it")
	}

	// Empty cells beyond the header are harmless only if the last column would not take a stray piece of text.
	last := h.columns[h.named-1]
	takesAnything := last == "idempotencyKey" || isMetadata(last)
	surplus := cells[min(len(cells), len(h.columns)):]
	switch {
	case len(surplus) > 0 && (takesAnything || countNames(surplus).filled > 0):
		return httpapi.Invalid("", "the row has %d cells, but the header has %d columns; "+
			"put a cell that holds %q in quotes", len(cells), len(h.columns), t.separator)
	case len(cells) < h.named:
		return httpapi.Invalid("", "the row has cells for %d of the header's %d columns, so it may be cut short; "+
			"write a %q for each empty cell too", len(cells), h.named, t.separator)
	}
	for i, cell := range cells[:len(cells)-len(surplus)] {
		if h.columns[i] == "" && !isEmpty(cell) {
			return httpapi.Invalid("", "column %d has a value but no name; name it in the header, or delete it", i+1)
		}
	}
	return nil
}

// isFooter recognises by its first cell what spreadsheets, psql and chats put around the data.
func isFooter(text string) bool {
	switch strings.ToLower(strings.TrimSuffix(text, ":")) {
	case "total", "totals", "subtotal", "grand total", "sum", "(1 row)":
		return true
	}
	isRule := len(text) > 2 && strings.Trim(text, "-+=") == ""
	return isRule || text == "```" || strings.HasPrefix(text, "(") && strings.HasSuffix(text, " rows)")
}

func (e *Event) set(column, text string) error {
	switch {
	case text == "" && column == "timestamp":
		e.warn("EMPTY_CELL", column, "timestamp is empty, so the claim is dated now; fill it in if it happened earlier")
		return nil
	case text == "":
		return nil
	case strings.ContainsFunc(text, isDamaged):
		return httpapi.Invalid(column, "%s %s", column, damagedText)
	case strings.Contains(text, "\n") && !strings.HasPrefix(column, "metadata"):
		return httpapi.Invalid(column, "%s holds a line break; look for a stray quote, which joins rows", column)
	}

	r := &e.Request
	switch column {
	case "type":
		r.Type = text
	case "userId":
		r.UserID = text
	case "subject":
		r.Subject = text
	case "domain":
		r.Domain = text
	case "idempotencyKey":
		r.IdempotencyKey = text
	case "timestamp":
		r.Timestamp = text
		return checkDate(text)
	case "metadata":
		r.Metadata = []byte(text)
		if fault := typo.InJSON(r.Metadata); fault != nil {
			return httpapi.Invalid(column, "metadata must be a JSON object, but at %v", fault)
		}
	default:
		e.addMetadata(column, text)
	}
	return nil
}

func (e *Event) addMetadata(column, text string) {
	e.doubtMetadata(column, text)
	object := e.Request.Metadata
	if object == nil {
		object = []byte("{")
	} else {
		object[len(object)-1] = ','
	}
	object, _ = jsontext.AppendQuote(object, strings.TrimPrefix(column, metadataPrefix)) // a sheet is valid UTF-8
	object, _ = jsontext.AppendQuote(append(object, ':'), text)
	object = append(object, '}')
	e.Request.Metadata = object
}

// checkDate names what a spreadsheet has done to a timestamp.
func checkDate(text string) error {
	if _, err := typed.Timestamp(text); err == nil {
		return nil
	}
	_, notNumber := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	yearFirst := strings.IndexFunc(text, func(r rune) bool { return !unicode.IsDigit(r) }) == len("2026")
	var cause string
	switch {
	case notNumber == nil:
		cause = "is a number, such as a spreadsheet's count of days or seconds since 1970"
	case yearFirst && text[4] == '-' && len(text) == len("2026-02-16"):
		cause = "is a date with no time and no time zone"
	case yearFirst && text[4] == '-', !strings.ContainsFunc(text, unicode.IsDigit):
		return nil // the signer says what is wrong
	default:
		cause = "is a date in a local spelling, as spreadsheets write it, which leaves day, month or time zone in doubt"
	}
	return httpapi.Invalid("timestamp",
		"timestamp %s; format the column as text, and write it like 2026-02-16T15:30:00Z", cause)
}
