package sheet

import "strings"

// Split returns the cells of a line that is a whole row, or nil if its quotes do not allow that.
func Split(line string, separator byte) []Cell {
	p := parser{separator: separator}
	if p.add(line) != nil || p.inQuotes {
		return nil
	}
	return p.cells
}

// parser splits one row into cells, a line at a time.
type parser struct {
	separator byte
	cells     []Cell
	// inQuotes is set while a cell is open, and quoted holds its text so far.
	inQuotes bool
	quoted   []byte
}

func (p *parser) add(line string) error {
	padding := " \t"
	if p.separator == '\t' {
		padding = " "
	}
	for more := true; more; {
		if !p.inQuotes {
			opened, found := strings.CutPrefix(strings.TrimPrefix(strings.TrimLeft(line, padding), "="), `"`)
			if found {
				line = opened
				p.inQuotes = true
			}
		}

		wasQuoted := p.inQuotes
		if wasQuoted {
			line = p.readQuoted(line)
		}
		if p.inQuotes {
			return nil
		}

		var raw string
		raw, line, more = strings.Cut(line, string(rune(p.separator)))
		bare := strings.Trim(raw, padding)
		switch {
		case !wasQuoted:
			p.cells = append(p.cells, Cell{Text: bare, Padded: bare != raw && bare != ""})
		case bare != "":
			return errAfterCell
		default:
			p.cells = append(p.cells, Cell{Text: withoutFormula(string(p.quoted))})
			p.quoted = p.quoted[:0]
		}
	}
	return nil
}

// readQuoted takes the open cell's part of a line, and returns what follows the closing quote.
func (p *parser) readQuoted(line string) string {
	for {
		text, rest, found := strings.Cut(line, `"`)
		p.quoted = append(p.quoted, text...)
		if !found {
			p.quoted = append(p.quoted, '\n')
			return ""
		}
		if !strings.HasPrefix(rest, `"`) {
			p.inQuotes = false
			return rest
		}
		p.quoted = append(p.quoted, '"')
		line = rest[1:]
	}
}

// withoutFormula reads ="007", which is how exports keep a spreadsheet from dropping zeros.
func withoutFormula(text string) string {
	inner, opens := strings.CutPrefix(text, `="`)
	inner, closes := strings.CutSuffix(inner, `"`)
	if opens && closes && !strings.Contains(inner, `"`) {
		return inner
	}
	return text
}

// Declared returns the separator that a line such as "sep=;" names for Excel.
func Declared(line string) (separator byte, ok bool) {
	rest, found := strings.CutPrefix(strings.ToLower(strings.TrimLeft(line, `" `)), "sep=")
	if !found || rest == "" || rest[0] > '~' || rest[0] == '"' || strings.Trim(rest[1:], `" `+Separators) != "" {
		return 0, false
	}
	return rest[0], true
}
