// Package store keeps a replica's objects in a folder or an S3 bucket.
package store

import (
	"context"
	"errors"
)

// ErrExists means that an object of that name is there already, and was left as it is.
var ErrExists = errors.New("the object exists already")

// Object is an entry of a listing.
type Object struct {
	Name string
	Size int64
}

// Store is a flat set of objects that are never changed. After any error, a write may still have been applied.
// Every call returns once its context ends, even if the disk or the network hangs.
type Store interface {
	// Prepare makes the place, if that is possible and it is missing. No other call does.
	Prepare(ctx context.Context) error
	// Create adds an object, whole or not at all, and returns once it is durable. It fails with [ErrExists].
	Create(ctx context.Context, name string, content []byte) error
	// Get fails with [io/fs.ErrNotExist] only if the place is there, and lacks the object.
	Get(ctx context.Context, name string) ([]byte, error)
	Exists(ctx context.Context, name string) (bool, error)
	// List returns every object, in order of name.
	List(ctx context.Context) ([]Object, error)
	// Delete does not mind an object that is gone already.
	Delete(ctx context.Context, name string) error
}
