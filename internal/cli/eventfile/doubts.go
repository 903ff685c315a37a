package eventfile

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/text/unicode/norm"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
)

func (e *Event) warn(code, member, message string) {
	e.Warnings = append(e.Warnings, httpapi.Warning{Code: code, Member: member, Message: message})
}

// doubtMetadata warns of what a spreadsheet may have done to a cell. The text is signed as it is.
func (e *Event) doubtMetadata(column, text string) {
	switch {
	case isFormulaError(text):
		e.warn("ERROR_CELL", column, column+" holds a spreadsheet's error, not a value; mend the formula")
	case isScientific(text):
		e.warn("ROUNDED_CELL", column,
			column+" is in scientific notation, in which a spreadsheet drops digits; format the column as text")
	case strings.TrimFunc(text, isBlank) != text:
		e.warn("PADDED_CELL", column, column+" starts or ends with blank characters, which are signed too")
	}
}

func isFormulaError(text string) bool {
	switch text {
	case "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!":
		return true
	}
	return false
}

func isScientific(text string) bool {
	if !strings.Contains(text, "E+") {
		return false
	}
	_, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	return err == nil
}

// doubtJoinedRows warns of a cell that reads as the end of one row and the start of another, as the text
// between two stray quotes does. That is valid CSV, so nothing else would tell of the lost events.
func (e *Event) doubtJoinedRows(cells []sheet.Cell, separator byte) {
	separators := func(line string) int { // prose puts a space after them
		return strings.Count(line, string(separator)) - strings.Count(line, string(separator)+" ")
	}
	for i, cell := range cells {
		first, rest, broken := strings.Cut(cell.Text, "\n")
		if !broken || e.Err != nil || jsontext.Value(cell.Text).IsValid() {
			continue
		}
		last := rest[strings.LastIndexByte(rest, '\n')+1:]
		if separators(first) >= len(cells)-1-i && separators(last) >= i {
			e.warn("JOINED_ROWS", "metadata", "a quoted cell runs over lines that look like rows, which get no "+
				`claims of their own; look for a stray quote, and write "" for a quote in a cell`)
			return
		}
	}
}

// doubtAccents warns of text that some tool has decomposed. It looks like the app's own, but has other bytes.
func (e *Event) doubtAccents(usersOnly bool) {
	const cause = " has accents as separate characters, as some macOS tools write them"
	if isDecomposed([]byte(e.Request.UserID)) {
		e.warn("DECOMPOSED_TEXT", "userId",
			"userId"+cause+"; unless the app sends it so too, this is another user: convert the file to NFC")
	}
	if !usersOnly && isDecomposed(e.Request.Metadata) {
		e.warn("DECOMPOSED_TEXT", "metadata", "metadata"+cause+", and is signed so; convert the file to NFC")
	}
}

// isDecomposed leaves alone the scripts whose ordinary text is not in NFC.
func isDecomposed(text []byte) bool {
	isAccent := func(r rune) bool { return r >= '\u0300' && r <= '\u036F' }
	return bytes.ContainsFunc(text, isAccent) && !norm.NFC.IsNormal(text)
}
