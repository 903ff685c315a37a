//go:build !linux

package store

// renameNoReplace fails if to exists. It leaves the old name in place.
func renameNoReplace(from, to string) error { return linkNoReplace(from, to) }
