// Package dnsprovider defines what mir-keyd needs of a DNS host. Its subpackages
// are thin adapters over the vendors' own clients.
package dnsprovider

import (
	"context"
	"time"

	"github.com/libdns/libdns"
)

// Provider changes TXT values, and leaves all other values alone.
//
// Both writes can be repeated safely: appending a value that exists only sets its
// TTL, and deleting one that does not is no error.
type Provider interface {
	libdns.RecordAppender
	libdns.RecordDeleter

	// GetTXT returns the values at one name, relative to zone, unquoted and joined.
	// It stands in for [libdns.RecordGetter], whose listing of a whole zone needs
	// rights that an operator should not have to grant.
	GetTXT(ctx context.Context, zone, name string) ([]libdns.TXT, error)
}

// TTLLimiter is a [Provider] that does not take every TTL.
type TTLLimiter interface {
	// NearestTTL returns the TTL that the host stores when asked for ttl.
	NearestTTL(ttl time.Duration) time.Duration
}
