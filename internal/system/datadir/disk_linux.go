package datadir

import "golang.org/x/sys/unix"

// blockSize is the unit of the counts. Bsize is only the best size for a transfer, and far larger on virtiofs.
func blockSize(stat *unix.Statfs_t) uint64 { return uint64(stat.Frsize) }
