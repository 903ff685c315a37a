package config

import (
	"cmp"
	"path/filepath"
)

func (c *checker) masterKey() {
	c.MasterKeyFile = cmp.Or(c.MasterKeyFile, filepath.Join(c.DataDir, "master.key"))
}
