"""A small S3 client that never retries. boto3 would cost more CPU than the cluster does."""

import base64
import contextlib
import functools
import hashlib
import hmac
import http.client
import json
import re
import time
import typing
import urllib.parse


class NotSent(Exception):
    """No connection was made, so the request had no effect."""


class NoAnswer(Exception):
    """The request may or may not have had its effect."""


class Reply(typing.NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes
    is_cut: bool  # the connection ended before the body did

    def field(self, name):
        found = re.search(f"<{name}>([^<]*)</{name}>".encode(), self.body)
        return found and found[1].decode()


def bare_etag(text):
    return text.replace("&quot;", "").strip('"')


@functools.cache
def signing_key(secret, scope):
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key


def sign(key, now, method, path, query, headers):
    """Adds SigV4's headers. `path` and `query` are encoded, and `headers` has the host."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
    scope = f"{stamp[:8]}/us-east-1/s3/aws4_request"
    headers.setdefault("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
    headers["x-amz-date"] = stamp
    names = sorted(headers)
    request = "\n".join([method, path, query, *(f"{name}:{headers[name]}" for name in names), "",
                         ";".join(names), headers["x-amz-content-sha256"]])
    text = f"AWS4-HMAC-SHA256\n{stamp}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    signature = hmac.digest(signing_key(key[1], scope), text.encode(), "sha256").hex()
    headers["authorization"] = (f"AWS4-HMAC-SHA256 Credential={key[0]}/{scope}, "
                                f"SignedHeaders={';'.join(names)}, Signature={signature}")


class Client:
    """One connection to one gateway, for one thread."""

    def __init__(self, port, key, clock, timeout, address="127.0.0.1",
                 connection=http.client.HTTPConnection):
        self.key = key
        self.clock = clock
        self.host = f"{address}:{port}"
        self.connection = connection(address, port, timeout=timeout)

    def close(self):
        self.connection.close()

    def request(self, method, path, query=None, headers=None, body=b"", dawdle=0):
        """With `dawdle`, rests that many seconds in the middle of the longer body."""
        query = urllib.parse.urlencode(sorted((query or {}).items()), quote_via=urllib.parse.quote)
        headers = {"host": self.host, **(headers or {})}
        sign(self.key, self.clock(), method, path, query, headers)
        headers["content-length"] = str(len(body))
        try:
            if not self.connection.sock:
                self.connection.connect()
        except OSError as error:
            self.close()
            raise NotSent(repr(error)) from error
        try:
            self.connection.request(method, f"{path}?{query}" if query else path,
                                    halves(body, dawdle) if dawdle else body, headers)
            return self._read_reply(0 if body else dawdle)
        except (OSError, http.client.HTTPException) as error:
            self.close()
            raise NoAnswer(repr(error)) from error

    def _read_reply(self, dawdle):
        response = self.connection.getresponse()
        if dawdle:
            time.sleep(dawdle)
        try:
            return Reply(response.status, response.headers, response.read(), False)
        except http.client.IncompleteRead as cut:
            self.close()
            return Reply(response.status, response.headers, cut.partial, True)

    def delete_objects(self, bucket, entries):
        """Each entry is the XML inside an <Object>."""
        objects = "".join(f"<Object>{entry}</Object>" for entry in entries)
        body = f"<Delete><Quiet>true</Quiet>{objects}</Delete>".encode()
        headers = {"content-md5": base64.b64encode(hashlib.md5(body).digest()).decode()}
        return self.request("POST", f"/{bucket}", {"delete": ""}, headers, body)

    def admin(self, method, route, **arguments):
        """The admin API's JSON. Any refusal counts as no answer."""
        if method == "GET":
            reply = self.request(method, f"/_admin/{route}", arguments)
        else:
            body = json.dumps(arguments).encode()
            headers = {"x-amz-content-sha256": hashlib.sha256(body).hexdigest(),
                       "content-type": "application/json"}
            reply = self.request(method, f"/_admin/{route}", headers=headers, body=body)
        if reply.status != 200 or reply.is_cut:
            raise NoAnswer(f"{route}: {reply.status} {reply.body.decode()}")
        return json.loads(reply.body)

    def try_admin(self, *arguments, **options):
        with contextlib.suppress(NotSent, NoAnswer):
            return self.admin(*arguments, **options)


def halves(body, pause):
    yield body[:len(body) // 2]
    time.sleep(pause)
    yield body[len(body) // 2:]
