package store

import (
	"context"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/config"
)

// Open returns the store that the settings name. It touches neither the disk nor the network.
func Open(settings config.Replica) (Store, error) {
	address, err := config.ReplicaURL(settings.URL)
	if err != nil {
		return nil, err
	}
	place, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	if place.Scheme == "file" {
		return &folder{path: place.Path, disk: newDisk()}, nil
	}
	return &bucket{
		name:    place.Host,
		prefix:  strings.TrimPrefix(place.Path+"/", "/"),
		service: &service{settings: settings, stallLimit: stallLimit, disk: newDisk()},
	}, nil
}

var objectName = regexp.MustCompile(`^\.*[A-Za-z0-9-][A-Za-z0-9.-]*$`)

func checkName(name string) error {
	if !objectName.MatchString(name) {
		return fmt.Errorf(`%q cannot name an object; use letters, digits, "-" and "."`, name)
	}
	return nil
}

// disk has a slot for each call that is under way. A call on a dead mount keeps its thread for good, so
// without a bound they would end the process.
type disk chan struct{}

func newDisk() disk { return make(disk, 32) }

// await returns what work does, unless ctx ends first. The work cannot be interrupted, and goes on.
func await[T any](ctx context.Context, slots disk, work func() (T, error)) (T, error) {
	var none T
	if ctx.Err() != nil {
		return none, ctx.Err()
	}
	select {
	case slots <- struct{}{}:
	case <-ctx.Done():
		return none, ctx.Err()
	}

	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = work()
		<-slots
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}
