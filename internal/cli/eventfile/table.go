package eventfile

import (
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
)

// table reads the rows below a header.
type table struct {
	rows      *sheet.Reader
	separator byte
	header    header
	titles    []string
	usersOnly bool
	// err ended the reading. It waits until the events before it have been taken.
	err error
}

func (t *table) next(limit int) ([]Event, error) {
	const maxBytes = 1 << 20
	var events []Event
	for size := 0; t.err == nil && len(events) < limit && size < maxBytes; {
		row, isEvent, err := t.nextRow()
		t.err = err
		if isEvent {
			events = append(events, t.event(row))
			for _, cell := range row.Cells {
				size += len(cell.Text)
			}
		}
		if len(events) > 0 && t.rows.Drained() {
			break
		}
	}
	if len(events) > 0 {
		return events, nil
	}
	return nil, t.err
}

// nextRow reads a row. Files that were joined repeat their titles and headers, perhaps with other columns.
func (t *table) nextRow() (row sheet.Row, isEvent bool, err error) {
	row, err = t.rows.Next()
	if err != nil || row.Err != nil {
		return row, err == nil, err
	}
	names := countNames(row.Cells)
	switch {
	case names.filled == 0:
		return row, false, nil
	case names.isHeader():
		t.header, err = parseHeader(row)
		return row, false, err
	case names.filled == 1:
		text := row.Cells[slices.IndexFunc(row.Cells, func(cell sheet.Cell) bool { return !isEmpty(cell) })].Text
		isTitle := slices.Contains(t.titles, bare(text))
		return row, !isTitle && bare(text) != "sep=", nil
	}
	return row, true, nil
}
