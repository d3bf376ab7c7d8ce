// Follows the URLs that version 3 of Amazon's SDK presigns.
const assert = require("node:assert/strict");
const { createHash } = require("node:crypto");
const { test } = require("node:test");
const sdk = require("@aws-sdk/client-s3");
const { getSignedUrl } = require("@aws-sdk/s3-request-presigner");
const { endpoint, credentials, send, expectFields } = require("./common");

const client = (more) => new sdk.S3({ endpoint, credentials: { ...credentials, ...more }, region: "us-east-1", forcePathStyle: true, maxAttempts: 1 });
const s3 = client();
const object = { Bucket: "tools", Key: "a b+ü(1)" };
const presign = (operation, more, signer = s3) => getSignedUrl(signer, new sdk[`${operation}Command`]({ ...object, ...more }));
const head = () => s3.headObject({ ...object, ChecksumMode: "ENABLED" });
const body = "text";
const sha256 = createHash("sha256").update(body).digest("base64");

test("headers in the query take effect, whether or not they are sent too", async () => {
  const stored = { Metadata: { a: "b c" }, StorageClass: "REDUCED_REDUNDANCY" };
  const url = await presign("PutObject", { ...stored, ACL: "public-read", Tagging: "t=1" }, client({ sessionToken: "token" }));
  for (const headers of [{}, { "x-amz-acl": "public-read", "x-amz-meta-a": "b c" }]) {
    await send("PUT", url, { body, headers });
    expectFields(await head(), stored);
    assert.deepEqual((await s3.getObjectTagging(object)).TagSet, [{ Key: "t", Value: "1" }]);
    assert.equal((await send("GET", `${url.split("?")[0]}?download`)).text, body);
  }
  await send("PUT", url, { body, headers: { "x-amz-acl": "public-read-write" }, status: 403 });
  await send("PUT", await presign("PutObject", { ObjectLockLegalHoldStatus: "ON" }), { body, status: 501 });
});

test("a checksum counts, but for that of the body which the signer lacked", async () => {
  await send("PUT", await presign("PutObject", { ChecksumAlgorithm: "SHA256" }), { body });
  expectFields(await head(), { ChecksumSHA256: sha256 });
  await send("PUT", await presign("PutObject", { ChecksumSHA256: sha256 }), { body });
  await send("PUT", await presign("PutObject", { ChecksumSHA256: sha256 }), { body: "other", status: 400 });
  await send("PUT", await presign("PutObject", { ChecksumCRC32: "AAAAAA==" }), { body, status: 400 });
});

test("an upload in parts, reads and a delete", async () => {
  const { UploadId } = await s3.createMultipartUpload({ ...object, ChecksumAlgorithm: "SHA256" });
  const { headers } = await send("PUT", await presign("UploadPart", { UploadId, PartNumber: 1 }), { body });
  const list = `<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>${headers.etag}</ETag></Part></CompleteMultipartUpload>`;
  await send("POST", await presign("CompleteMultipartUpload", { UploadId }), { body: list });
  const got = await send("GET", await presign("GetObject", { ResponseContentType: "text/x" }));
  assert.deepEqual([got.text, got.headers["content-type"]], [body, "text/x"]);
  await assert.rejects(s3.putObject({ ...object, Body: body, IfNoneMatch: "*" }), { name: "PreconditionFailed", Condition: "If-None-Match" });
  await send("DELETE", await presign("DeleteObject"), { status: 204 });
  await assert.rejects(s3.getObject(object), { name: "NoSuchKey", Key: object.Key });
});
