// Uses a server through MinIO's SDK, whose XML parser turns whatever it can into a number.
const assert = require("node:assert/strict");
const { Readable } = require("node:stream");
const { test } = require("node:test");
const { Client } = require("minio");
const { endpoint, credentials, send, read } = require("./common");

const { hostname, port } = new URL(endpoint);
const minio = new Client({
  endPoint: hostname, port: Number(port), useSSL: false, pathStyle: true, partSize: 5 << 20,
  accessKey: credentials.accessKeyId, secretKey: credentials.secretAccessKey,
});
const get = async (key, options) => read(await minio.getObject("tools", key, options));

test("a multipart upload", async () => {
  const pieces = [..."abcdefg"].map((letter) => Buffer.alloc(1 << 20, letter));
  assert.match((await minio.putObject("tools", "large", Readable.from(pieces), 7 << 20)).etag, /-2$/);
  assert.ok((await get("large")) === pieces.join(""));
});

test("an unfinished upload is found and removed", async () => {
  await minio.initiateNewMultipartUpload("tools", "unfinished", {});
  await minio.removeIncompleteUpload("tools", "unfinished");
  assert.equal(await minio.findUploadId("tools", "unfinished"), undefined);
});

test("listed versions can be read", async () => {
  await minio.setBucketVersioning("tools", { Status: "Enabled" });
  await minio.putObject("tools", "versioned", "first");
  await minio.putObject("tools", "versioned", "second");
  const contents = [];
  for await (const { versionId } of minio.listObjects("tools", "versioned", true, { IncludeVersion: true })) {
    contents.push(await get("versioned", { versionId }));
  }
  assert.deepEqual(contents, ["second", "first"]);
});

test("presigned URLs and copies", async () => {
  await send("PUT", await minio.presignedPutObject("tools", "a b+c"), { body: "text" });
  await minio.copyObject("tools", "copy", "/tools/a b+c");
  assert.equal((await send("GET", await minio.presignedGetObject("tools", "copy"))).text, "text");
});

test("settings that were never set", async () => {
  await assert.rejects(minio.getBucketPolicy("tools"), { code: "NoSuchBucketPolicy", bucketname: "tools" });
  assert.deepEqual((await minio.getBucketNotification("tools")).QueueConfiguration, []);
  await minio.removeBucketLifecycle("tools");
});
