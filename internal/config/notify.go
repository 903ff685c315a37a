package config

// Notify is somewhere that the operator is told of events and problems.
type Notify struct {
	URL string `toml:"url"`
}

func (c *checker) notifications() {}
