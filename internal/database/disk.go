package database

import (
	"errors"
	"path/filepath"
	"syscall"

	modernc "modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
)

// Disk returns the state of the disk under SQLite. It is nil for PostgreSQL, whose disk cannot be seen from here.
func (db *DB) Disk() *datadir.Disk {
	if s, ok := db.engine.(*sqlite); ok {
		return datadir.Measure(filepath.Dir(s.path))
	}
	return nil
}

// blameDisk adds the disk's problem to an error that it may have caused.
func (db *DB) blameDisk(err error) error {
	s, ok := db.engine.(*sqlite)
	if !ok || !isFromDisk(err) {
		return err
	}
	return datadir.Blame(filepath.Dir(s.path), err)
}

func isFromDisk(err error) bool {
	failure, ok := errors.AsType[*modernc.Error](err)
	if !ok {
		return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EROFS)
	}
	switch failure.Code() & 0xff { // the rest is detail
	case codes.SQLITE_FULL, codes.SQLITE_IOERR, codes.SQLITE_READONLY, codes.SQLITE_CANTOPEN:
		return true
	}
	return false
}
