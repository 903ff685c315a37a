package e2e

import "testing"

func TestRequestsAsClientsMakeThem(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	signed := i.callLocal("POST", "//v1/sign/", event).want(201)
	i.get("//v1/claims/" + signed.record().ClaimID + "/").want(200)
	i.get("//.well-known/mir.json/").want(200, `"keys"`)
	i.get("/v1/subjects//claims?domain=shop.test").want(404)
	i.get("/?q=shop.test&cursor=").want(200, signed.record().ClaimID)
	i.callLocal("POST", "/", event).want(400, "/v1/sign")
	i.sign(event, "Content-Encoding", "zstd").want(415, "zstd")
	i.post("/v1/claims", "claim=1").want(400, "form-encoded")
}
