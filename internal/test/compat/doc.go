// Package compat holds today's tree against every commit in the file "releases". It builds both, and uses them as a
// user would: through commands, HTTP and JSON. docs/compatibility.md says what is promised.
//
//	go test -tags compat ./internal/test/compat
package compat
