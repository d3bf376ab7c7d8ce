package client

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/aws/smithy-go"
)

// s3Refusals gives S3's codes this package's, and advice where the server's message
// has none. Those that are the name of a status come from HEAD, which has no body.
var s3Refusals = map[string]Error{
	"NoSuchBucket":            {CodeNotFound, "no such bucket: check the name with 'varve bucket list', or create it"},
	"NoSuchKey":               {CodeNotFound, "no such key: check it with 'varve object list'"},
	"NotFound":                {CodeNotFound, "no such bucket or key: check them with 'varve object list'"},
	"NoSuchUpload":            {CodeNotFound, "the upload was aborted or has expired: start it again"},
	"BucketAlreadyExists":     {CodeExists, "another user has a bucket of this name: choose another"},
	"BucketAlreadyOwnedByYou": {CodeExists, "it exists already: use it, or choose another name"},
	"BucketNotEmpty":          {CodeNotEmpty, "it still has objects or old versions: delete them first"},
	"AccessDenied":            {CodeForbidden, "access denied: ask the bucket's owner for a grant"},
	"Forbidden":               {CodeForbidden, "access denied: ask the bucket's owner for a grant"},
	"InvalidAccessKeyId":      {Code: CodeUnauthorized},
	"RequestTimeTooSkewed":    {Code: CodeForbidden},
	"SignatureDoesNotMatch":   {Code: CodeUnauthorized},
	"BadDigest":               {Code: CodeBadDigest},
	"InvalidArgument":         {Code: CodeInvalid},
	"InvalidBucketName":       {Code: CodeInvalid},
	"EntityTooLarge":          {Code: CodeInvalid},
	"InvalidRequest":          {Code: CodeInvalid},
	"InsufficientStorage":     {Code: CodeNoSpace},
	"QuotaExceeded":           {Code: CodeQuotaExceeded},
	"NotImplemented":          {Code: CodeUnsupported},
	"ServiceUnavailable":      {Code: CodeUnavailable},
	"SlowDown":                {Code: CodeUnavailable},
}

// explain turns an S3 refusal into an *Error, and names the subject of any other error.
func explain(subject string, err error) error {
	if err == nil {
		return nil
	}
	refusal, ok := errors.AsType[smithy.APIError](err)
	if !ok {
		return fmt.Errorf("%s: %w", subject, err)
	}
	known := s3Refusals[refusal.ErrorCode()]
	return &Error{
		Code:    cmp.Or(known.Code, CodeInternal),
		Message: subject + ": " + cmp.Or(known.Message, refusal.ErrorMessage(), refusal.ErrorCode()),
	}
}
