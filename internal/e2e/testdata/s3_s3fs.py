"""Uses a server through s3fs. The argument is the endpoint, which has the bucket "tools"."""

import sys

import s3fs

fs = s3fs.S3FileSystem(endpoint_url=sys.argv[1], config_kwargs={"s3": {"addressing_style": "path"}})


def create(path, content):
    """Reports whether the path was free. s3fs tells from the error's Condition element."""
    try:
        fs.pipe_file(path, content, mode="create", chunksize=5 << 20)
    except FileExistsError:
        return False
    return True


assert create("tools/a b", b"space") and create("tools/a+b", b"plus")
assert not create("tools/a b", b"small")
assert not create("tools/a b", bytes(11 << 20))
fs.mv("tools/a+b", "tools/moved")
assert fs.cat(["tools/a b", "tools/moved"]) == {"tools/a b": b"space", "tools/moved": b"plus"}
