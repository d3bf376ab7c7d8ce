// What the scripts share. Each takes the server's S3 URL as its argument, and finds an
// empty bucket "tools" there.
const assert = require("node:assert/strict");
const http = require("node:http");

const endpoint = process.argv[2];
const credentials = { accessKeyId: process.env.AWS_ACCESS_KEY_ID, secretAccessKey: process.env.AWS_SECRET_ACCESS_KEY };

/** Sends a request with no headers but those given, checks its status, and gives the reply. */
async function send(method, url, { body, headers, status = 200 } = {}) {
  assert.ok(url.startsWith(`${endpoint}/`), url);
  const reply = await new Promise((resolve, reject) => http.request(url, { method, headers }, resolve).on("error", reject).end(body));
  const text = await read(reply);
  assert.equal(reply.statusCode, status, `${method} ${url}: ${text}`);
  return { text, headers: reply.headers };
}

async function read(stream) {
  const chunks = [];
  for await (const chunk of stream) chunks.push(chunk);
  return Buffer.concat(chunks).toString();
}

/** Checks the properties that want has. */
function expectFields(got, want) {
  assert.deepEqual(Object.fromEntries(Object.keys(want).map((name) => [name, got[name]])), want);
}

module.exports = { endpoint, credentials, send, read, expectFields };
