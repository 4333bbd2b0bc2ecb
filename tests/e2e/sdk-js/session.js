// node session.js write|read BUCKET PREFIX FILE, with the AWS_* variables set.
// `write` stores FILE in each way that the SDK has, and `read` checks and removes the copies.
import assert from "node:assert/strict";
import { createReadStream, readFileSync } from "node:fs";

import * as s3 from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const [phase, Bucket, Prefix, file] = process.argv.slice(2);
const client = new s3.S3Client({
  endpoint: process.env.AWS_ENDPOINT_URL,
  forcePathStyle: true,
  maxAttempts: 1,
});
const content = readFileSync(file);
const Metadata = { origin: "sdk" };

const put = (object, options) => client.send(new s3.PutObjectCommand({ ...object, ...options }));

const writers = {
  "buffer (it's 100%)": (object) => put(object, { Body: content }),
  stream: (object) => put(object, { Body: createReadStream(file) }),
  sha256: (object) => put(object, { Body: createReadStream(file), ChecksumAlgorithm: "SHA256" }),
  multipart: (object) =>
    new Upload({ client, params: { ...object, Body: createReadStream(file) } }).done(),
  copy: (object) =>
    client.send(new s3.CopyObjectCommand({ ...object, CopySource: `${Bucket}/${Prefix}stream` })),
  presigned: async (object) => {
    const url = await getSignedUrl(client, new s3.PutObjectCommand(object));
    const response = await fetch(url, { method: "PUT", body: content });
    assert.equal(response.status, 200, await response.text());
  },
};
const keys = Object.keys(writers).map((name) => Prefix + name);

async function write() {
  for (const [name, writer] of Object.entries(writers)) {
    await writer({ Bucket, Key: Prefix + name, Metadata });
  }
}

async function list() {
  const listed = [];
  for await (const page of s3.paginateListObjectsV2({ client, pageSize: 4 }, { Bucket, Prefix })) {
    listed.push(...(page.Contents ?? []).map((object) => object.Key));
  }
  return listed;
}

async function read() {
  assert.deepEqual(await list(), [...keys].sort());
  for (const Key of keys) {
    const whole = await client.send(new s3.GetObjectCommand({ Bucket, Key }));
    assert.ok(content.equals(await whole.Body.transformToByteArray()), Key);
    assert.deepEqual(whole.Metadata, Metadata, Key);
    assert.equal(whole.ContentEncoding, undefined, Key);

    const part = await client.send(new s3.GetObjectCommand({ Bucket, Key, Range: "bytes=5-99" }));
    assert.ok(content.subarray(5, 100).equals(await part.Body.transformToByteArray()), Key);
  }

  const url = await getSignedUrl(client, new s3.GetObjectCommand({ Bucket, Key: keys[0] }));
  assert.ok(content.equals(Buffer.from(await (await fetch(url)).arrayBuffer())));

  const Objects = keys.map((Key) => ({ Key }));
  await client.send(new s3.DeleteObjectsCommand({ Bucket, Delete: { Objects } }));
  assert.deepEqual(await list(), []);
}

await { write, read }[phase]();
client.destroy();
