package httpapi

// Warning is a doubt about a request that was done all the same. Like an error, it names
// the member and never quotes its value.
type Warning struct {
	Code    string `json:"code"`
	Member  string `json:"member"`
	Message string `json:"message"`
}
