package eventfile

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/text/typo"
)

const (
	metadataPrefix = "metadata."
	knownColumns   = "type, userId, subject, domain, timestamp, idempotencyKey, metadata and metadata.NAME"
)

// header says what each column holds.
type header struct {
	// columns are members of the event, metadata.NAME, or "" where a column has no name.
	columns []string
	// named counts the columns up to the last that has a name.
	named int
	// padded is set if the file has spaces around its separators anyway.
	padded bool
	// recased is set if something changed the case of "metadata.", and so perhaps of the names after it.
	recased bool
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || typo.Invisible(r) }

func isEmpty(cell sheet.Cell) bool { return strings.TrimFunc(cell.Text, isBlank) == "" }

// fold drops whatever differs between "userId", "user_id" and "User ID".
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if isBlank(r) || r == '_' || r == '-' {
			return -1
		}
		return unicode.ToLower(r)
	}, name)
}

// columnName returns the one spelling of a known column's name, or "".
func columnName(text string) string {
	prefix, name, dotted := strings.Cut(text, ".")
	name = strings.TrimFunc(name, isBlank)
	switch folded := fold(prefix); {
	case folded == "metadata" && name != "":
		return metadataPrefix + name
	case dotted:
		return ""
	case folded == "userid":
		return "userId"
	case folded == "idempotencykey":
		return "idempotencyKey"
	case folded == "type", folded == "subject", folded == "domain", folded == "timestamp", folded == "metadata":
		return folded
	}
	return ""
}

// tally says how much a row looks like a header.
type tally struct {
	cells, filled, known int
	namesUser            bool
}

func countNames(cells []sheet.Cell) tally {
	t := tally{cells: len(cells)}
	for _, cell := range cells {
		if isEmpty(cell) {
			continue
		}
		t.filled++
		if name := columnName(cell.Text); name != "" {
			t.known++
			t.namesUser = t.namesUser || name == "userId" || name == "subject"
		}
	}
	return t
}

// isHeader leaves room for an event whose metadata happens to be "subject" or "type".
func (t tally) isHeader() bool { return t.namesUser && 2*t.known > t.filled }

func parseHeader(row sheet.Row) (header, error) {
	var h header
	if row.Err != nil {
		return h, fmt.Errorf("line %d: %w", row.Line, row.Err)
	}
	for i, cell := range row.Cells {
		name := columnName(cell.Text)
		first := slices.Index(h.columns, name)
		switch {
		case isEmpty(cell):
			h.columns = append(h.columns, "")
			continue
		case name == "":
			return h, fmt.Errorf("line %d: %s", row.Line, explainUnknown(i+1, cell.Text))
		case first >= 0:
			return h, fmt.Errorf("line %d: %q appears twice, as columns %d and %d; keep one",
				row.Line, name, first+1, i+1)
		case strings.ContainsFunc(name, isDamaged):
			return h, fmt.Errorf("line %d: the name of column %d %s", row.Line, i+1, damagedText)
		}
		h.columns = append(h.columns, name)
		h.named = i + 1
		h.padded = h.padded || cell.Padded
		h.recased = h.recased || isMetadata(name) && !strings.Contains(cell.Text, "metadata")
	}

	switch {
	case !countNames(row.Cells).namesUser:
		return h, fmt.Errorf("line %d: the header has no column userId or subject; add one", row.Line)
	case slices.Contains(h.columns, "metadata") && slices.ContainsFunc(h.columns, isMetadata):
		return h, fmt.Errorf("line %d: the header has both metadata and metadata.NAME; keep one kind", row.Line)
	}
	return h, nil
}

// fits reports whether some cells are an event under this header: a user, and a type or a timestamp.
func (h header) fits(cells []sheet.Cell) bool {
	cell := func(column string) string {
		if i := slices.Index(h.columns, column); i >= 0 && i < len(cells) {
			return cells[i].Text
		}
		return ""
	}
	_, typeErr := typed.Type(cell("type"))
	_, timeErr := typed.Timestamp(cell("timestamp"))
	return cell("userId")+cell("subject") != "" && (typeErr == nil || timeErr == nil)
}

func isMetadata(column string) bool { return strings.HasPrefix(column, metadataPrefix) }

// explainUnknown quotes only what looks like a name, since the row may be one of data after all.
func explainUnknown(number int, name string) string {
	isOdd := func(r rune) bool { return !unicode.IsLetter(r) && !strings.ContainsRune(" _.-", r) }
	if len(name) > 40 || strings.ContainsFunc(name, isOdd) {
		return fmt.Sprintf("column %d is an unknown column; rename or delete it: the columns are %s",
			number, knownColumns)
	}
	members := []string{"type", "userId", "subject", "domain", "timestamp", "idempotencyKey", "metadata"}
	if meant, found := typed.Meant(name, members); found {
		return fmt.Sprintf("unknown column %q (column %d); did you mean %q?", name, number, meant)
	}
	return fmt.Sprintf("unknown column %q (column %d); rename or delete it: the columns are %s",
		name, number, knownColumns)
}
