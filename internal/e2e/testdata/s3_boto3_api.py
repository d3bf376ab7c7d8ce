"""Reads every setting in Amazon's description of the API, and follows boto3's presigned URLs.

The argument is the endpoint, which has the bucket "tools".
"""

import re
import sys
import urllib.error
import urllib.request

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError


def client(signature):
    return boto3.client("s3", endpoint_url=sys.argv[1], config=Config(signature_version=signature, s3={"addressing_style": "path"}))


s3 = client("s3v4")
bucket = {"Bucket": "tools"}
for method, name in s3.meta.method_to_api_mapping.items():
    if re.match("(Get|List|Delete)(Bucket[A-Z]|PublicAccessBlock|ObjectLock)", name):
        needs_id = "Id" in s3.meta.service_model.operation_model(name).input_shape.required_members
        try:
            getattr(s3, method)(**bucket, **({"Id": "a"} if needs_id else {}))
        except ClientError as error:
            code = error.response["Error"]["Code"]
            assert re.match("NoSuch|.*NotFound", code) and code != "NoSuchBucket", (name, code)


def follow(signer, method, body=None, headers=None, expires=600, **arguments):
    """Gives the status and the body of the reply."""
    url = signer.generate_presigned_url(method, arguments, expires)
    verb = s3.meta.service_model.operation_model(s3.meta.method_to_api_mapping[method]).http["method"]
    try:
        reply = urllib.request.urlopen(urllib.request.Request(url, body, headers or {}, method=verb))
    except urllib.error.HTTPError as error:
        reply = error
    return reply.status, reply.read()


def expect(status, text, reply):
    assert reply[0] == status and text in reply[1], reply


for signature in "s3", "s3v4":
    signer, item = client(signature), {**bucket, "Key": "a b+ü"}
    headers = {"Content-Type": "text/x", "x-amz-meta-a": "b"}
    expect(200, b"", follow(signer, "put_object", b"text", headers, **item, ContentType="text/x", Metadata={"a": "b"}))
    assert s3.head_object(**item)["Metadata"] == {"a": "b"}
    expect(200, b"text", follow(signer, "get_object", **item, ResponseContentDisposition="inline; a=b c"))
    expect(200, b"text", follow(signer, "get_object", **item, ResponseContentType=""))
    expect(200, b"<Grant>", follow(signer, "get_object_acl", **item))
    expect(200, b"<TagSet>", follow(signer, "get_object_tagging", **item))
    headers = {"x-amz-object-attributes": "ObjectSize"}
    expect(200, b">4<", follow(signer, "get_object_attributes", None, headers, **item, ObjectAttributes=["ObjectSize"]))
    expect(200, b"<UploadId>", follow(signer, "create_multipart_upload", **item))
    expect(200, b"<Key>a", follow(signer, "list_objects", **bucket, Prefix="a"))
    expect(200, b"<KeyCount>1<", follow(signer, "list_objects_v2", **bucket, Prefix="a"))
    expect(200, b"<Version>", follow(signer, "list_object_versions", **bucket))
    expect(200, b"<Upload>", follow(signer, "list_multipart_uploads", **bucket))
    expect(200, b"<Name>tools<", follow(signer, "list_buckets"))
    expect(200, b"", follow(signer, "head_bucket", **bucket))
    expect(404, b"NoSuchCORSConfiguration", follow(signer, "get_bucket_cors", **bucket))
    expect(404, b"ObjectLockConfigurationNotFoundError", follow(signer, "get_object_lock_configuration", **bucket))
    expect(200, b"", follow(signer, "create_bucket", Bucket="other"))
    expect(204, b"", follow(signer, "delete_bucket", Bucket="other"))
expect(200, b"text", follow(client("s3"), "get_object", expires=365 * 24 * 3600, **item))
