"""Uses a server through MinIO's SDK. The argument is the endpoint, which has the bucket "tools"."""

import io
import os
import sys
import urllib.request

from minio import Minio, S3Error
from minio.commonconfig import CopySource

minio = Minio(
    sys.argv[1].removeprefix("http://"),
    access_key=os.environ["AWS_ACCESS_KEY_ID"],
    secret_key=os.environ["AWS_SECRET_ACCESS_KEY"],
    secure=False,
)

content = os.urandom(6 << 20)
minio.put_object("tools", "a b+c", io.BytesIO(content), len(content), part_size=5 << 20)
minio.copy_object("tools", "copy", CopySource("tools", "a b+c"))
assert urllib.request.urlopen(minio.presigned_get_object("tools", "copy")).read() == content
assert [item.object_name for item in minio.list_objects("tools", include_user_meta=True)] == ["a b+c", "copy"]

# The SDK turns Amazon's answers for "not configured" into None.
assert minio.get_bucket_lifecycle("tools") is None
assert minio.get_bucket_encryption("tools") is None
assert minio.get_bucket_replication("tools") is None
assert minio.get_bucket_notification("tools").queue_config_list == []
minio.delete_bucket_encryption("tools")
try:
    minio.get_bucket_policy("tools")
except S3Error as error:
    assert (error.code, error.bucket_name) == ("NoSuchBucketPolicy", "tools"), error
else:
    raise AssertionError("the bucket has a policy")
