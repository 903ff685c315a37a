package eventfile

import (
	"bytes"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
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
