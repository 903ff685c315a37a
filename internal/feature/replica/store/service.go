package store

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
	"github.com/aws/smithy-go/middleware"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

const (
	maxTries = 3
	// stallLimit ends a connection on which nothing moves. A large object on a slow line may take any time.
	stallLimit = 20 * time.Second
)

// option changes one request.
type option = func(*s3.Options)

// service makes requests to S3.
type service struct {
	settings   config.Replica
	stallLimit time.Duration
	disk       disk

	api atomic.Pointer[s3.Client]
	// region is where the service has said that the bucket is.
	region atomic.Pointer[string]
}

// call repeats a request that may yet succeed. The SDK would wait for seconds, and not repeat a broken download.
func (s *service) call(ctx context.Context, request func(*s3.Client, option) error) error {
	api, err := await(ctx, s.disk, func() (*s3.Client, error) { return s.client(ctx) })
	if err != nil {
		return err
	}
	keys, err := s.keys(ctx, api)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}

	for try := 1; ; try++ {
		region := cmp.Or(aws.ToString(s.region.Load()), api.Options().Region)
		err := request(api, func(o *s3.Options) {
			o.Credentials = credentials.StaticCredentialsProvider{Value: keys}
			o.Region = region
		})
		if err == nil {
			return nil
		}
		failed := describe(err, keys, region)
		// A restore has only the URL, so a region that is not set is learnt.
		moved := failed.rightRegion != "" && s.settings.Region == ""
		if moved {
			s.region.Store(&failed.rightRegion)
		}
		again := try < maxTries && (moved || failed.mayPass())
		if !again || !pause.For(ctx, pause.Backoff(try, 25*time.Millisecond, time.Second)) {
			return cmp.Or(ctx.Err(), error(failed))
		}
	}
}

func (s *service) client(ctx context.Context) (*s3.Client, error) {
	if api := s.api.Load(); api != nil {
		return api, nil
	}
	loaded, err := awsconfig.LoadDefaultConfig(ctx,
		awsconfig.WithRegion(s.settings.Region),
		awsconfig.WithDefaultRegion("us-east-1"),
		awsconfig.WithLogger(logging.Nop{}),
		awsconfig.WithHTTPClient(awshttp.NewBuildableClient().WithTransportOptions(s.tune)))
	if err != nil { // not wrapped: a parse error may quote a secret
		return nil, errors.New("the AWS SDK's settings cannot be read; " +
			"check $AWS_PROFILE, $AWS_CA_BUNDLE, the other AWS_ variables and ~/.aws")
	}
	s.api.CompareAndSwap(nil, s3.NewFromConfig(loaded, func(o *s3.Options) {
		if s.settings.Endpoint != "" {
			o.BaseEndpoint = &s.settings.Endpoint
		}
		o.UsePathStyle = o.BaseEndpoint != nil
		o.HTTPClient = loaded.HTTPClient // the SDK's own copy may have another dialer
		o.Retryer = aws.NopRetryer{}
		// R2, B2, and older MinIO and Ceph refuse the trailing checksums that the SDK would add.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		o.APIOptions = append(o.APIOptions, omitAcceptEncoding)
	}))
	return s.api.Load(), nil
}

// omitAcceptEncoding drops a header that the SDK would sign, and that Google's front end and some proxies rewrite.
func omitAcceptEncoding(stack *middleware.Stack) error {
	_, _ = stack.Finalize.Remove("DisableAcceptEncodingGzip") // it fails only if there is nothing to drop
	return nil
}

func (s *service) tune(transport *http.Transport) {
	transport.DisableCompression = true
	// On a shared HTTP/2 connection, other requests would hide one that has stalled.
	transport.Protocols = new(http.Protocols)
	transport.Protocols.SetHTTP1(true)
	transport.TLSClientConfig.NextProtos = nil
	transport.IdleConnTimeout = s.stallLimit * 3 / 4
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		dialer := net.Dialer{Timeout: s.stallLimit / 2}
		conn, err := dialer.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return watchedConn{Conn: conn, limit: s.stallLimit}, nil
	}
}

// watchedConn fails once nothing has moved in either direction for a while.
type watchedConn struct {
	net.Conn
	limit time.Duration
}

func (c watchedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.limit)) // a closed connection fails below
	return c.Conn.Read(p)
}

func (c watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.limit))
	return c.Conn.Write(p)
}
