package jsonstream

import (
	"cmp"
	"context"
	"errors"
	"io"
	"runtime"
)

// Process runs work on batches of values on all cores, and passes the results to
// emit in input order. Only a few batches are in memory at a time.
func Process[R any](ctx context.Context, s *Splitter, batchSize int, work func([]Value) R, emit func(R) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan chan R, runtime.GOMAXPROCS(0)+1)
	var readErr error
	go func() {
		defer close(results)
		for ctx.Err() == nil {
			var values []Value
			if values, readErr = s.Next(batchSize); readErr != nil {
				return
			}
			result := make(chan R, 1)
			select {
			case results <- result:
				go func() { result <- work(values) }()
			case <-ctx.Done():
			}
		}
	}()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case result, more := <-results:
			if !more && errors.Is(readErr, io.EOF) {
				return nil
			}
			if !more {
				return cmp.Or(readErr, ctx.Err())
			}
			if err := emit(<-result); err != nil {
				return err
			}
		}
	}
}
