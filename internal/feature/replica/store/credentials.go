package store

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// keys reads the file for each call, so that a new or mended one counts at once.
func (s *service) keys(ctx context.Context, api *s3.Client) (aws.Credentials, error) {
	if file := s.settings.CredentialsFile; file != "" {
		return await(ctx, s.disk, func() (aws.Credentials, error) { return readKeys(file) })
	}
	keys, err := api.Options().Credentials.Retrieve(ctx)
	if err != nil { // not wrapped: it may quote what a credential process printed
		return keys, errors.New("the AWS SDK's usual sources gave no credentials; " +
			"set credentials_file, or $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY")
	}
	return keys, checkKeys(keys, "the environment")
}

var iniComment = regexp.MustCompile(`(^|\s)[#;].*`)

// readKeys reads the default profile. The SDK's parser takes only a path, and neither a byte-order mark nor UTF-16.
func readKeys(file string) (aws.Credentials, error) {
	text, err := textfile.Read(file)
	if err != nil { // not wrapped, or it would pass for a missing object
		return aws.Credentials{}, errors.New("credentials_file: " + err.Error())
	}
	values := map[string]string{}
	inDefault := true
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSpace(iniComment.ReplaceAllString(line, ""))
		if strings.HasPrefix(line, "[") {
			inDefault = strings.Trim(line, "[] \t") == "default"
		} else if name, value, found := strings.Cut(line, "="); found && inDefault {
			values[strings.ToLower(strings.TrimSpace(name))] = strings.Trim(strings.TrimSpace(value), `"'`)
		}
	}
	keys := aws.Credentials{
		AccessKeyID:     values["aws_access_key_id"],
		SecretAccessKey: values["aws_secret_access_key"],
		SessionToken:    values["aws_session_token"],
	}
	if !keys.HasKeys() {
		return keys, fmt.Errorf("%s must hold aws_access_key_id and aws_secret_access_key under [default]", file)
	}
	return keys, checkKeys(keys, file)
}

// checkKeys names a slip in pasting, which the service would only call a wrong signature.
func checkKeys(keys aws.Credentials, place string) error {
	for _, key := range []string{keys.AccessKeyID, keys.SecretAccessKey, keys.SessionToken} {
		if flaw := typed.SecretFlaw(key); flaw != "" {
			return typed.PastedError("an AWS key in " + place + " " + flaw)
		}
	}
	return nil
}

// CheckCredentials reads a replica's credentials file, if it has one.
func CheckCredentials(settings config.Replica) error {
	if settings.CredentialsFile == "" {
		return nil
	}
	_, err := readKeys(settings.CredentialsFile)
	return err
}
