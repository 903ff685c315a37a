package node

import (
	"context"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/feature/erasure"
	"github.com/mir-keyd/mir-keyd/signer"
)

// NewErasureInbox returns what takes other registries' requests for erasure.
func (n *Node) NewErasureInbox() *erasure.Inbox {
	return erasure.NewInbox(erasure.Options{
		Config: n.Config,
		DB:     n.DB,
		Ledger: n.Ledger,
		Keys:   n.Keys,
		Source: n.Discovery,
		Now:    time.Now,
	})
}

// SendErasures passes erasures on until ctx ends.
func (n *Node) SendErasures(ctx context.Context) {
	var sending sync.WaitGroup
	for _, forwarder := range n.Forwarders {
		sending.Go(func() { erasure.NewSender(forwarder, n.Keys).Run(ctx, n.Log) })
	}
	sending.Wait()
}

// FlushErasures sends the queued requests for erasure that no other process is sending.
func (n *Node) FlushErasures(ctx context.Context) error {
	return n.eachForwarder(func(f *signer.Forwarder) error { return erasure.NewSender(f, n.Keys).Flush(ctx) })
}

func (n *Node) addErasures(ctx context.Context, s *Status) error {
	notes, warnings, err := erasure.Status(ctx, n.DB, n.Config, time.Now())
	s.Notes = append(s.Notes, notes...)
	s.Warnings = append(s.Warnings, warnings...)
	return err
}
