package config

func (c *checker) erasureRequests() {}
