package config

// When a claim is acknowledged.
const (
	AckLocal   = "local"
	AckReplica = "replica"
)

// Replica is a place that follows the installation.
type Replica struct {
	URL             string   `toml:"url"`
	Recipients      []string `toml:"recipients"`
	Ack             string   `toml:"ack"`
	Endpoint        string   `toml:"endpoint"`
	Region          string   `toml:"region"`
	CredentialsFile string   `toml:"credentials_file"`
}
