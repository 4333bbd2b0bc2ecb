// A grant is an inline policy. Its name and text are those of storectl/identity/grant_policy.c, so
// that each lists and revokes the other's.

import { iam, naming } from "./iam.js";
import { sha256, toHex } from "./sha256.js";

const S3_ARN = "arn:aws:s3:::";
const NAME_SCOPE_BYTES = 80;
const NAME_DIGITS = 16;

/** @type {Record<string, string[]>} */
const ON_OBJECTS = {
  read: ["s3:GetObject*"],
  write: [
    "s3:GetObject*",
    "s3:PutObject",
    "s3:PutObjectTagging",
    "s3:DeleteObject",
    "s3:DeleteObjectTagging",
    "s3:AbortMultipartUpload",
    "s3:ListMultipartUploadParts",
  ],
  full: ["s3:*"],
};
const LISTINGS = ["s3:ListBucket", "s3:ListBucketVersions", "s3:ListBucketMultipartUploads"];
const LOOKS = [
  "s3:GetBucketLocation",
  "s3:GetBucketVersioning",
  "s3:GetBucketObjectLockConfiguration",
];

/** @param {string} scope BUCKET, or BUCKET/FOLDER/ */
function grantName(scope) {
  const bytes = new TextEncoder().encode(scope).subarray(0, NAME_SCOPE_BYTES);
  const label = String.fromCharCode(...bytes).replace(/[^A-Za-z0-9.@-]/g, "_");
  return `grant-${label}-${toHex(sha256(scope)).slice(0, NAME_DIGITS)}`;
}

/**
 * @param {string} scope
 * @param {string} level
 */
function grantPolicy(scope, level) {
  const [bucket] = scope.split("/");
  const prefix = scope.slice(bucket.length + 1);
  const keys = `${prefix.replace(/[*?$]/g, (sign) => `\${${sign}}`)}*`;
  /** @type {(sid: string, actions: string[], resource: string) => object} */
  const allow = (sid, actions, resource) => {
    return { Sid: sid, Effect: "Allow", Action: actions, Resource: S3_ARN + resource };
  };
  const condition = prefix ? { Condition: { StringLike: { "s3:prefix": keys } } } : {};
  return JSON.stringify({
    Version: "2012-10-17",
    Statement: [
      allow("Objects", ON_OBJECTS[level], `${bucket}/${keys}`),
      { ...allow("Listing", LISTINGS, bucket), ...condition },
      allow("Bucket", level === "full" && !prefix ? ON_OBJECTS.full : LOOKS, bucket),
    ],
  });
}

/**
 * @param {Holder} holder
 * @param {string} scope
 * @param {string} level
 */
export function grant(holder, scope, level) {
  const policy = { PolicyName: grantName(scope), PolicyDocument: grantPolicy(scope, level) };
  return iam(`Put${holder.kind}Policy`, { ...naming(holder), ...policy });
}

/**
 * @param {string} name of an inline policy
 * @param {string} document
 * @returns {{scope: string, level: string} | undefined} unless it is no grant
 */
export function describeGrant(name, document) {
  const policy = JSON.parse(document);
  const scope = String(policy.Statement?.[0]?.Resource)
    .slice(S3_ARN.length, -1)
    .replace(/\$\{(.)\}/g, "$1")
    .replace(/^([^/]*)\/$/, "$1");
  const text = JSON.stringify(policy);
  const level = Object.keys(ON_OBJECTS).find((each) => grantPolicy(scope, each) === text);
  return level && name === grantName(scope) ? { scope, level } : undefined;
}
