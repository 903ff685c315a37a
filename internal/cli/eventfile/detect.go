package eventfile

import (
	"bufio"
	"errors"
	"io"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
)

// maxTitleLines bounds what may stand above a header.
const maxTitleLines = 50

// layout is what the start of a file says about the rest.
type layout struct {
	isJSON bool

	// The rest is about CSV: where its header starts, and what is above that.
	offset    int
	above     []string
	titles    []string // the bare text of the lines above that have any
	separator byte
}

var errNoHeader = errors.New("line 1: neither JSON nor CSV with a header row; start with a row that names " +
	"the columns, such as type,userId,timestamp, with commas, semicolons, tabs or | between them")

// detect peeks at no more than it needs, so that a program may send one event and wait for its claim.
func detect(text *bufio.Reader) (layout, error) {
	for {
		_, err := text.Peek(text.Buffered() + 1)
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
			return layout{}, err
		}
		peeked, _ := text.Peek(text.Buffered())
		head := string(peeked)
		if err := checkIsText(head); err != nil {
			return layout{}, err
		}

		isAll := err != nil
		found, sure := findLayout(head, isAll)
		start := strings.TrimSpace(head)
		switch {
		case sure:
			return found, nil
		case !isAll:
			continue
		case found.separator != 0:
			return found, nil // to say what is wrong with this header
		case start == "" || start[0] == '[':
			return layout{isJSON: true}, nil
		case strings.Contains(head, "\x00"):
			return layout{}, errors.New(`it is not text, or is UTF-16 without a mark; save it as "CSV UTF-8"`)
		case start[0] == '<':
			return layout{}, errors.New(`it is HTML or XML; open it in a spreadsheet, and save it as "CSV UTF-8"`)
		}
		return layout{}, errNoHeader
	}
}

func checkIsText(head string) error {
	const saveAsCSV = `; save the sheet as "CSV UTF-8"`
	switch {
	case strings.HasPrefix(head, "PK\x03\x04"):
		return errors.New("it is a workbook (.xlsx, .ods, .numbers) or a ZIP archive, not text" + saveAsCSV)
	case strings.HasPrefix(head, "\xD0\xCF\x11\xE0"):
		return errors.New("it is an Excel workbook (.xls), not text" + saveAsCSV)
	case strings.HasPrefix(head, "\x1F\x8B"):
		return errors.New("it is compressed with gzip; pipe it through gunzip")
	}
	return nil
}

// findLayout is sure at the first line that opens a JSON object or is a header. Short of that, it returns the first
// line that names a column at all. Such a line may yet be a title, as in "Domain,example.com".
func findLayout(head string, isAll bool) (found layout, sure bool) {
	var here layout
	separators := sheet.Separators
	for raw := range strings.Lines(head) {
		line, ended := strings.CutSuffix(strings.TrimPrefix(raw, "\uFEFF"), "\n")
		if strings.HasPrefix(strings.TrimLeft(line, "[ \t"), "{") {
			return layout{isJSON: true}, true
		}
		if !ended && !isAll {
			break
		}

		var names tally
		here.separator, names = bestSeparator(line, separators)
		if len(here.titles) <= maxTitleLines {
			if names.known > 1 || names.isHeader() {
				return here, true
			}
			if names.known > 0 && found.separator == 0 {
				found = here
			}
		}

		if declared, ok := sheet.Declared(line); ok {
			separators = string(rune(declared)) + sheet.Separators
		} else if title := bare(line); title != "" {
			here.titles = append(here.titles, title)
		}
		here.offset += len(raw)
		here.above = append(here.above, line)
	}
	return found, false
}

// bestSeparator returns the first separator under which a line names the most columns.
func bestSeparator(line, separators string) (best byte, most tally) {
	for _, separator := range []byte(separators) {
		cells := sheet.Split(line, separator)
		names := countNames(cells)
		// A tab after the only name would otherwise pass for padding.
		splitsMore := names.known == most.known && names.known > 0 && most.cells == 1 && len(cells) > 1
		if best == 0 || names.known > most.known || splitsMore {
			best, most = separator, names
		}
	}
	return best, most
}

// bare returns a title without the empty cells that a spreadsheet puts around it.
func bare(line string) string { return strings.Trim(line, `" `+sheet.Separators) }
