"""An OIDC issuer that browsers can sign in at, by the code flow. It insists on PKCE."""

import base64
import hashlib
import json
import secrets
import urllib.parse

from .sign_on import AUDIENCE, DISCOVERY, Issuer, base64url


class Login(Issuer):
    """It asks for no password. Its tokens have `person`'s claims, and its redirects `answer`'s
    parameters, over the right ones. With a `secret`, the client must give that."""

    def __init__(self, secret=None):
        super().__init__()
        self.secret = secret
        self.person = {}
        self.answer = {}
        self.asked = []  # the parameters of each visit to /authorize
        self._codes = {}

    def _reply(self, path):
        path, _, query = path.partition("?")
        if path == "/authorize":
            return self._authorize(dict(urllib.parse.parse_qsl(query)))
        status, headers, body = super()._reply(path)
        if path == DISCOVERY and path not in self.replies:
            body |= {"authorization_endpoint": f"{self.url}/authorize?realm=staff",
                     "token_endpoint": f"{self.url}/token"}
        return status, headers, body

    def _authorize(self, asked):
        self.asked.append(asked)
        code = secrets.token_urlsafe() + "+/&"
        self._codes[code] = asked
        answer = urllib.parse.urlencode({"code": code, "state": asked["state"], **self.answer})
        return 302, {"Location": f"{asked['redirect_uri']}?{answer}"}, b""

    def _trade(self, form, authorization):
        asked = self._codes.pop(form["code"], None)
        pair = f"{AUDIENCE}:{urllib.parse.quote(self.secret or '', safe='')}"
        if self.secret and authorization != f"Basic {base64.b64encode(pair.encode()).decode()}":
            return 401, {"error": "invalid_client"}
        challenge = base64url(hashlib.sha256(form["code_verifier"].encode()).digest())
        expected = {"response_type": "code", "client_id": AUDIENCE, "realm": "staff",
                    "code_challenge": challenge, "code_challenge_method": "S256",
                    "redirect_uri": form["redirect_uri"]}
        if not asked or form["grant_type"] != "authorization_code" or (
                not expected.items() <= asked.items()):
            return 400, {"error": "invalid_grant"}
        return 200, {"id_token": self.token(**{"nonce": asked["nonce"], **self.person})}

    def _handler(issuer):
        class Handler(super()._handler()):
            def do_POST(self):
                form = self.rfile.read(int(self.headers["Content-Length"])).decode()
                status, answer = issuer._trade(dict(urllib.parse.parse_qsl(form)),
                                               self.headers["Authorization"])
                body = json.dumps(answer).encode()
                self.send_response(status)
                self.send_header("Content-Length", len(body))
                self.end_headers()
                self.wfile.write(body)

        return Handler
