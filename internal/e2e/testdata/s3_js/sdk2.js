// Follows the URLs that version 2 of Amazon's SDK presigns, with both signatures.
const assert = require("node:assert/strict");
const { createHash } = require("node:crypto");
const { test } = require("node:test");
const S3 = require("aws-sdk/clients/s3");
const { endpoint, credentials, send, expectFields } = require("./common");

const client = (options) => new S3({ endpoint, ...credentials, region: "us-east-1", s3ForcePathStyle: true, maxRetries: 0, ...options });
const s3 = client({ signatureVersion: "v4" });

for (const signatureVersion of ["v2", "v4"]) {
  const object = { Bucket: "tools", Key: `${signatureVersion}/a b+ü(1)` };
  const presign = (operation, more, options) => client({ signatureVersion, ...options }).getSignedUrl(operation, { ...object, ...more });
  const head = () => s3.headObject(object).promise();
  const body = "text";

  test(`${signatureVersion}: headers that the query repeats`, async () => {
    const stored = { ContentType: "text/x; a=b", CacheControl: "max-age=60, public", ContentDisposition: "inline", Metadata: { a: "b c" } };
    const headers = { "Content-Type": stored.ContentType, "Cache-Control": stored.CacheControl, "Content-Disposition": "inline", "x-amz-meta-a": "b c" };
    await send("PUT", presign("putObject", stored), { body, headers });
    expectFields(await head(), stored);
  });

  test(`${signatureVersion}: headers that only the query has`, async () => {
    const stored = { ContentType: "text/y", Metadata: { c: "d" }, StorageClass: "REDUCED_REDUNDANCY", WebsiteRedirectLocation: "/there" };
    const ContentMD5 = createHash("md5").update(body).digest("base64");
    const url = presign("putObject", { ...stored, CacheControl: "no-cache", ACL: "public-read", Tagging: "t=a%20b", ContentMD5 }, { sessionToken: "token" });
    await send("PUT", url, { body: "other", status: 400 });
    const { headers } = await send("PUT", url, { body });
    // Version 2 leaves Cache-Control unsigned.
    expectFields(await head(), { ...stored, CacheControl: signatureVersion === "v4" ? "no-cache" : undefined });
    assert.equal("warning" in headers, signatureVersion === "v2");
    assert.deepEqual((await s3.getObjectTagging(object).promise()).TagSet, [{ Key: "t", Value: "a b" }]);
    assert.equal((await send("GET", `${url.split("?")[0]}?1422089097`)).text, body);
  });

  test(`${signatureVersion}: a body that is signed, and a guarantee that is refused`, async () => {
    await send("PUT", presign("putObject", { Body: body }), { body });
    await send("PUT", presign("putObject", { Body: body }), { body: "other", status: 400 });
    await send("PUT", presign("putObject", { ServerSideEncryption: "AES256" }), { body, status: 501 });
  });

  test(`${signatureVersion}: an upload in parts`, async () => {
    const [, UploadId] = (await send("POST", presign("createMultipartUpload", { ContentType: "text/z" }))).text.match(/<UploadId>(.*?)</);
    const { headers } = await send("PUT", presign("uploadPart", { UploadId, PartNumber: 1 }), { body });
    assert.match((await send("GET", presign("listParts", { UploadId, MaxParts: 5 }))).text, /<Size>4</);
    await s3.completeMultipartUpload({ ...object, UploadId, MultipartUpload: { Parts: [{ PartNumber: 1, ETag: headers.etag }] } }).promise();
    expectFields(await head(), { ContentType: "text/z", ContentLength: 4 });
  });

  test(`${signatureVersion}: reads, a copy, a listing and a delete`, async () => {
    const disposition = 'attachment; filename="a b&c.txt"';
    const got = await send("GET", presign("getObject", { ResponseContentDisposition: disposition, Range: "bytes=1-2" }), { headers: { Range: "bytes=1-2" }, status: 206 });
    assert.deepEqual([got.text, got.headers["content-disposition"]], ["ex", disposition]);
    await send("HEAD", presign("headObject"));
    await send("GET", presign("getObjectAcl"));
    await send("PUT", presign("copyObject", { Key: `${signatureVersion}/copy`, CopySource: encodeURIComponent(`tools/${object.Key}`) }));
    await send("DELETE", presign("deleteObject"), { status: 204 });
    const list = client({ signatureVersion }).getSignedUrl("listObjectsV2", { Bucket: "tools", Prefix: signatureVersion });
    assert.deepEqual((await send("GET", list)).text.match(/(?<=<Key>).*?(?=<)/g), [`${signatureVersion}/copy`]);
  });
}
