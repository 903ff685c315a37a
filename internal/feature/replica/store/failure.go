package store

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

const noSuchKey = "NoSuchKey"

// failure is a request that did not succeed. Its text has no request ID or port, so that equal faults read alike.
type failure struct {
	text string
	// status is 0 unless the service refused.
	status int
	code   string
	// rightRegion is set if the request was for another.
	rightRegion string
}

func (f failure) Error() string { return f.text }

// asFailure returns the zero value for any other error.
func asFailure(err error) failure {
	failed, _ := errors.AsType[failure](err)
	return failed
}

// mayPass reports whether another try is worthwhile. A conflict is with a write that is under way, and may yet fail,
// so it does not show that the object exists.
func (f failure) mayPass() bool {
	switch f.status {
	case 0, http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return true
	case http.StatusNotImplemented:
		return false
	}
	return f.status >= http.StatusInternalServerError || f.code == "RequestTimeout" || f.code == "BadDigest"
}

func describe(err error, keys aws.Credentials, region string) failure {
	var f failure
	answer, answered := errors.AsType[*smithyhttp.ResponseError](err)
	if answered && answer.HTTPStatusCode() >= http.StatusMultipleChoices {
		f.status = answer.HTTPStatusCode()
		if named := answer.Response.Header.Get("X-Amz-Bucket-Region"); named != region {
			f.rightRegion = named
		}
		message := "check endpoint"
		if refusal, ok := errors.AsType[smithy.APIError](err); ok {
			f.code = refusal.ErrorCode()
			message = refusal.ErrorMessage()
		}
		f.text = strings.TrimSpace(fmt.Sprintf("S3 answers %d %s", f.status, f.code)) + "; " + f.advice(message)
	} else {
		f.text = describeSilence(err)
	}

	for _, secret := range []string{keys.SessionToken, keys.SecretAccessKey} {
		if secret != "" {
			f.text = strings.ReplaceAll(f.text, secret, "…")
		}
	}
	f.text = terminal.Excerpt(f.text)
	return f
}

// advice falls back on the service's own message.
func (f failure) advice(message string) string {
	switch f.code {
	case "NoSuchBucket":
		return "create the bucket, or correct the URL or endpoint"
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken":
		return "correct or renew the credentials"
	case "RequestTimeTooSkewed":
		return "set this machine's clock"
	}
	switch {
	case f.rightRegion != "":
		return fmt.Sprintf("set region = %q", f.rightRegion)
	case f.status == http.StatusForbidden || f.status == http.StatusUnauthorized:
		return "the credentials need s3:ListBucket, s3:GetObject, s3:PutObject and s3:DeleteObject"
	case f.status == http.StatusNotImplemented:
		return "use a service that has conditional writes (If-None-Match)"
	case f.status == http.StatusNotFound || f.status < http.StatusBadRequest:
		return "check the URL, endpoint and region"
	}
	return message
}

// describeSilence is for a request that got no usable answer.
func describeSilence(err error) string {
	if errors.Is(err, errNotS3) {
		return err.Error()
	}
	if _, garbled := errors.AsType[*smithy.DeserializationError](err); garbled {
		return "the answer broke off, or is not that of an S3 service; check endpoint and the network"
	}
	host := "S3"
	if request, ok := errors.AsType[*url.Error](err); ok {
		err = request.Err
		if address, parseErr := url.Parse(request.URL); parseErr == nil {
			host = address.Host
		}
	}
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return host + " has a certificate from an unknown CA; name its root in $AWS_CA_BUNDLE"
	}
	if operation, ok := errors.AsType[*net.OpError](err); ok {
		err = operation.Err
	}
	return fmt.Sprintf("no answer from %s: %v; check endpoint and the network", host, err)
}
