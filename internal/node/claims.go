package node

import "github.com/mir-keyd/mir-keyd/internal/feature/amend"

// Claims returns what lists and changes the stored claims.
func (n *Node) Claims() amend.Claims { return amend.Claims{DB: n.DB, Signer: n.Signer} }
