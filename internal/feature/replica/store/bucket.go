package store

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// errNotS3 keeps a web server that answers 200 to everything from passing for an empty or a willing bucket.
var errNotS3 = errors.New("the answer is not that of an S3 service; check endpoint")

// bucket keeps objects under a prefix in S3, or in a service like it.
type bucket struct {
	name string
	// prefix is empty, or ends with a slash.
	prefix  string
	service *service
}

// Prepare only sees that the bucket is there. Its region, access and cost are for the operator to choose.
func (b *bucket) Prepare(ctx context.Context) error {
	_, err := b.page(ctx, nil, 1)
	return err
}

func (b *bucket) Create(ctx context.Context, name string, content []byte) error {
	if err := checkName(name); err != nil {
		return err
	}
	sum := md5.Sum(content) // the one checksum that every such service knows
	tries := 0
	err := b.service.call(ctx, func(api *s3.Client, access option) error {
		tries++
		answer, err := api.PutObject(ctx, &s3.PutObjectInput{
			Bucket:      &b.name,
			Key:         aws.String(b.prefix + name),
			Body:        bytes.NewReader(content),
			ContentMD5:  aws.String(base64.StdEncoding.EncodeToString(sum[:])),
			IfNoneMatch: aws.String("*"),
		}, access)
		if err == nil && answer.ETag == nil {
			return errNotS3
		}
		return err
	})
	if asFailure(err).status != http.StatusPreconditionFailed {
		return err
	}
	if tries == 1 {
		return ErrExists
	}

	// What is in the way may be an earlier try, whose answer was lost.
	stored, err := b.Get(ctx, name)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !bytes.Equal(stored, content) {
		return ErrExists
	}
	return err
}

func (b *bucket) Get(ctx context.Context, name string) ([]byte, error) { return b.read(ctx, name, nil) }

// Exists asks for one byte. The answer to HEAD has no body, and so is the same for a missing bucket.
func (b *bucket) Exists(ctx context.Context, name string) (bool, error) {
	_, err := b.read(ctx, name, aws.String("bytes=0-0"))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case asFailure(err).status == http.StatusRequestedRangeNotSatisfiable: // it is empty
		return true, nil
	}
	return err == nil, err
}

// maxReserved bounds the memory that is set aside on a server's word.
const maxReserved = 64 << 20

func (b *bucket) read(ctx context.Context, name string, span *string) ([]byte, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	var content bytes.Buffer
	err := b.service.call(ctx, func(api *s3.Client, access option) error {
		request := &s3.GetObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + name), Range: span}
		answer, err := api.GetObject(ctx, request, access)
		if err != nil {
			return err
		}
		defer answer.Body.Close()
		content.Reset()
		content.Grow(int(min(max(aws.ToInt64(answer.ContentLength), 0), maxReserved)) + bytes.MinRead)
		_, err = io.Copy(&content, answer.Body)
		return err
	})
	if asFailure(err).code == noSuchKey {
		return nil, fmt.Errorf("%s: %w", name, fs.ErrNotExist)
	}
	if err != nil {
		return nil, err
	}
	return content.Bytes(), nil
}

func (b *bucket) List(ctx context.Context) ([]Object, error) {
	var objects []Object
	var token *string
	for {
		page, err := b.page(ctx, token, 1000)
		if err != nil {
			return nil, err
		}
		for _, entry := range page.Contents {
			name, within := strings.CutPrefix(aws.ToString(entry.Key), b.prefix)
			if within && objectName.MatchString(name) {
				objects = append(objects, Object{Name: name, Size: aws.ToInt64(entry.Size)})
			}
		}
		if !aws.ToBool(page.IsTruncated) {
			break
		}
		next := aws.ToString(page.NextContinuationToken)
		if next == "" || next == aws.ToString(token) {
			return nil, errors.New("the listing breaks off; the service must support ListObjectsV2")
		}
		token = &next
	}
	// Amazon's directory buckets list in no order.
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Name, b.Name) })
	return objects, nil
}

func (b *bucket) page(ctx context.Context, token *string, size int32) (page *s3.ListObjectsV2Output, err error) {
	err = b.service.call(ctx, func(api *s3.Client, access option) (err error) {
		page, err = api.ListObjectsV2(ctx, &s3.ListObjectsV2Input{
			Bucket:            &b.name,
			Prefix:            &b.prefix,
			Delimiter:         aws.String("/"),
			MaxKeys:           &size,
			ContinuationToken: token,
		}, access)
		if err == nil && page.Name == nil && page.IsTruncated == nil {
			return errNotS3
		}
		return err
	})
	return page, err
}

func (b *bucket) Delete(ctx context.Context, name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	err := b.service.call(ctx, func(api *s3.Client, access option) error {
		request := &s3.DeleteObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + name)}
		_, err := api.DeleteObject(ctx, request, access)
		return err
	})
	if asFailure(err).code == noSuchKey {
		return nil
	}
	return err
}
