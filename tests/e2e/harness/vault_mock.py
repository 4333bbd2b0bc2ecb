"""As much of Vault's HTTP API as the tests use, so that `make test` needs no Vault.

`make test-vault` runs the same tests against the real one, which keeps this honest."""

import base64
import http.server
import json
import os
import re
import secrets
import ssl
import sys
import threading
import time

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

ROLE_ID = "a-role-id"
FOREIGN_KEY = "foreign"  # which the policy denies
NOT_FOUND = "encryption key not found"
NONCE_BYTES = 12


class Refusal(Exception):
    """A status and a message."""


def encoded(data):
    return base64.b64encode(data).decode()


class Engine:
    def __init__(self):
        self.root_token = secrets.token_hex()
        self.is_sealed = False
        self.keys = {}  # name: {"versions": [AESGCM], "min_decryption_version": N}
        self.tokens = {}  # token: {"ttl": seconds or 0, "since": time}
        self.secret_ids = set()

    def answer(self, method, path, token, body):
        if path in ("sys/seal", "sys/unseal"):
            self.is_sealed = path == "sys/seal"
            return {}
        if self.is_sealed:
            raise Refusal(503, "Vault is sealed")
        if path == "auth/approle/login":
            if body["role_id"] != ROLE_ID or body["secret_id"] not in self.secret_ids:
                # Some releases quote it.
                raise Refusal(400, f"invalid secret_id \"{body['secret_id']}\"")
            return self.issue(0)
        if token == self.root_token:
            return self.administer(method, path, body)

        lease = self.tokens.get(token)
        left = lease and lease["ttl"] and lease["since"] + lease["ttl"] - time.monotonic()
        if not lease or left < 0 or path.endswith("/" + FOREIGN_KEY):
            raise Refusal(403, "1 error occurred:\n\t* permission denied\n\n")
        if path == "auth/token/lookup-self":
            return {"data": {"id": token, "ttl": int(left), "creation_ttl": lease["ttl"],
                             "renewable": lease["ttl"] > 0}}
        if path == "auth/token/renew-self":
            lease["since"] = time.monotonic()
            return {"auth": {"client_token": token}}
        match = re.fullmatch(r"transit/(datakey/plaintext|encrypt|decrypt)/([^/]+)", path)
        if not match:
            raise Refusal(403, "permission denied")
        return {"data": self.transit(*match.groups(), body)}

    def issue(self, ttl):
        token = "hvs." + secrets.token_hex()
        self.tokens[token] = {"ttl": ttl, "since": time.monotonic()}
        return {"auth": {"client_token": token}}

    def administer(self, method, path, body):
        if path == "auth/token/create":
            return self.issue(int(body["period"].removesuffix("s")))
        if path == "auth/token/revoke":
            del self.tokens[body["token"]]
        elif path == "sys/leases/revoke-prefix/auth/approle":
            self.tokens = {token: lease for token, lease in self.tokens.items() if lease["ttl"]}
        elif path.endswith("/secret-id"):
            self.secret_ids.add(secret_id := secrets.token_hex())
            return {"data": {"secret_id": secret_id}}
        else:
            name, _, action = path.removeprefix("transit/keys/").partition("/")
            key = self.keys.setdefault(name, {"versions": [], "min_decryption_version": 1})
            if method == "DELETE":
                del self.keys[name]
            elif action == "config":
                key.update(body)
            else:
                key["versions"].append(AESGCM(os.urandom(32)))
        return {}

    def transit(self, operation, name, body):
        if name not in self.keys:
            raise Refusal(400, NOT_FOUND)
        versions = self.keys[name]["versions"]
        if operation != "decrypt":
            plain = base64.b64decode(body["plaintext"]) if "plaintext" in body else os.urandom(32)
            nonce = os.urandom(NONCE_BYTES)
            sealed = encoded(nonce + versions[-1].encrypt(nonce, plain, None))
            return {"ciphertext": f"vault:v{len(versions)}:{sealed}",
                    **({} if operation == "encrypt" else {"plaintext": encoded(plain)})}

        version, text = body["ciphertext"].removeprefix("vault:v").split(":")
        sealed = base64.b64decode(text)
        if int(version) < self.keys[name]["min_decryption_version"]:
            raise Refusal(400, "ciphertext or signature version is disallowed by policy (too old)")
        try:
            plain = versions[int(version) - 1].decrypt(sealed[:NONCE_BYTES], sealed[NONCE_BYTES:],
                                                       None)
        except (IndexError, InvalidTag):
            raise Refusal(400, "cipher: message authentication failed") from None
        return {"plaintext": encoded(plain)}


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        self.server.is_awake.wait()
        try:
            with self.server.lock:
                status, answer = 200, self.server.engine.answer(
                    self.command, self.path.removeprefix("/v1/"), self.headers["X-Vault-Token"],
                    body)
        except Refusal as refusal:
            status, answer = refusal.args[0], {"errors": [refusal.args[1]]}
        text = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_GET = do_POST = do_DELETE = serve

    def log_message(self, *arguments):
        pass


class MockServer(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, certificate, key, port=0):
        super().__init__(("127.0.0.1", port), Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate, key)
        self.socket = context.wrap_socket(self.socket, server_side=True,
                                          do_handshake_on_connect=False)
        self.engine = Engine()
        self.lock = threading.Lock()
        self.is_awake = threading.Event()
        self.is_awake.set()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def handle_error(self, request, client_address):
        """Clients hang up, and distrust the certificate, on purpose."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)
