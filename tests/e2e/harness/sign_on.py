"""Identity providers on loopback: a small OIDC issuer that can misbehave, and Debian's slapd."""

import base64
import contextlib
import datetime
import http.server
import ipaddress
import json
import socket
import ssl
import subprocess
import threading
import time

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils

from .postgres import free_port
from .processes import run
from .support import unique_name, wait_until

AUDIENCE = "stripestore"
DISCOVERY = "/.well-known/openid-configuration"


class Authority:
    """A CA, whose certificate is `file`."""

    def __init__(self, directory):
        self.dir = directory
        self.name = unique_name("ca")
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.file = self._write(self.name, self.key, x509.BasicConstraints(True, None))

    def issue(self, address="127.0.0.1"):
        """The files of a server's certificate and key."""
        name, key = unique_name("server"), ec.generate_private_key(ec.SECP256R1())
        key_file = self.dir / f"{name}.key"
        key_file.write_bytes(key.private_bytes(serialization.Encoding.PEM,
                                               serialization.PrivateFormat.PKCS8,
                                               serialization.NoEncryption()))
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))])
        return self._write(name, key, names), key_file

    def _write(self, name, key, extension):
        def named(text):
            return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

        now, day = datetime.datetime.now(datetime.timezone.utc), datetime.timedelta(days=1)
        certificate = x509.CertificateBuilder(
            named(self.name), named(name), key.public_key(), x509.random_serial_number(),
            now - day, now + day).add_extension(extension, True).sign(self.key, hashes.SHA256())
        file = self.dir / f"{name}.crt"
        file.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        return file


def base64url(data):
    if isinstance(data, int):
        data = data.to_bytes((data.bit_length() + 7) // 8, "big")
    elif isinstance(data, dict):
        data = json.dumps(data).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class SigningKey:
    CURVES = {"ES256": (ec.SECP256R1, "P-256", 32), "ES384": (ec.SECP384R1, "P-384", 48),
              "ES512": (ec.SECP521R1, "P-521", 66)}

    def __init__(self, algorithm="ES256", bits=2048):
        self.id = unique_name("key")
        self.algorithm = algorithm
        self.private = (ec.generate_private_key(self.CURVES[algorithm][0]())
                        if algorithm in self.CURVES else rsa.generate_private_key(65537, bits))

    @property
    def jwk(self):
        numbers = self.private.public_key().public_numbers()
        if self.algorithm not in self.CURVES:
            return {"kty": "RSA", "kid": self.id, "n": base64url(numbers.n),
                    "e": base64url(numbers.e)}
        _, curve, size = self.CURVES[self.algorithm]
        return {"kty": "EC", "kid": self.id, "crv": curve,
                "x": base64url(numbers.x.to_bytes(size, "big")),
                "y": base64url(numbers.y.to_bytes(size, "big"))}

    def sign(self, claims, **header):
        """A member of the header that is None is left out."""
        header = {"alg": self.algorithm, "kid": self.id, **header}
        text = f"{base64url(without_none(header))}.{base64url(claims)}".encode()
        digest = getattr(hashes, f"SHA{self.algorithm[2:]}")()
        if self.algorithm in self.CURVES:
            halves = utils.decode_dss_signature(self.private.sign(text, ec.ECDSA(digest)))
            size = self.CURVES[self.algorithm][2]
            signature = b"".join(half.to_bytes(size, "big") for half in halves)
        else:
            scheme = (padding.PKCS1v15() if self.algorithm.startswith("RS")
                      else padding.PSS(padding.MGF1(digest), digest.digest_size))
            signature = self.private.sign(text, scheme, digest)
        return f"{text.decode()}.{base64url(signature)}"


def without_none(members):
    return {name: value for name, value in members.items() if value is not None}


class Issuer:
    """For a `with` block. It speaks HTTPS if it has a `certificate` from Authority.issue().

    `requests` lists the paths that were asked for. `replies` maps a path to the (status, headers,
    body) that it gets in place of the right one. While `answers` is clear, requests wait.
    """

    def __init__(self, certificate=None, path="", port=0):
        self.keys = [SigningKey()]
        self.requests = []
        self.replies = {}
        self.answers = threading.Event()
        self.answers.set()
        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", port), self._handler())
        self._server.handle_error = lambda *_: None
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True,
                                                      do_handshake_on_connect=False)
        self.origin = f"{'https' if certificate else 'http'}://127.0.0.1:{self._server.server_port}"
        self.url = self.origin + (path or f"/{unique_name('realm')}")
        self._path = self.url.removeprefix(self.origin).rstrip("/")
        self.name = self.url.partition("://")[2]

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answers.set()
        self._server.shutdown()
        self._server.server_close()

    def claims(self, **claims):
        """A claim that is None is left out."""
        return without_none({"iss": self.url, "sub": "alice", "aud": AUDIENCE,
                             "exp": int(time.time()) + 3600, **claims})

    def token(self, **claims):
        return self.keys[-1].sign(self.claims(**claims))

    def _reply(self, path):
        self.requests.append(path)
        self.answers.wait()
        if path in self.replies:
            return self.replies[path]
        if path == DISCOVERY:
            return 200, {}, {"issuer": self.url, "jwks_uri": f"{self.origin}{self._path}/keys"}
        if path == "/keys":
            return 200, {}, {"keys": [key.jwk for key in self.keys]}
        return 404, {}, b""

    def _handler(issuer):
        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                status, headers, body = issuer._reply(self.path.removeprefix(issuer._path))
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(status)
                for name, value in {**headers, "Content-Length": len(body)}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        return Handler


class Slapd:
    """For a `with` block. It serves StartTLS at `url`, and TLS at `tls_url`.

    `users` maps a uid to a password, and `groups` a cn to uids. Only READER may search. As Active
    Directory does, it lets a bind without a password succeed.
    """

    SUFFIX = "dc=example,dc=com"
    PEOPLE = f"ou=people,{SUFFIX}"
    GROUPS = f"ou=groups,{SUFFIX}"
    READER = f"cn=reader,{SUFFIX}"
    READER_PASSWORD = "reader's secret"

    def __init__(self, directory, certificate, users, groups, ports=None):
        self._ports = ports
        self.dir = directory / unique_name("slapd")
        (self.dir / "data").mkdir(parents=True)
        self.config = self.dir / "slapd.conf"
        tls = "TLSCertificateFile {}\nTLSCertificateKeyFile {}".format(*certificate or "--")
        self.config.write_text(f"""\
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
modulepath /usr/lib/ldap
moduleload back_mdb
allow bind_anon_dn
{tls if certificate else ""}
database mdb
dbnosync
suffix "{self.SUFFIX}"
directory {self.dir}/data
access to attrs=userPassword by * auth
access to * by dn.exact="{self.READER}" read by * auth
""")
        run("/usr/sbin/slapadd", "-f", self.config, input=self._ldif(users, groups))
        self.process = None

    @classmethod
    def dn(cls, uid):
        escaped = "".join(f"\\{ord(c):02x}" if c in ',+"\\<>;=' else c for c in uid)
        return f"uid={escaped},{cls.PEOPLE}"

    def _ldif(self, users, groups):
        def entry(dn, classes, **attributes):
            pairs = [("dn", dn), *(("objectClass", each) for each in classes.split())]
            pairs += [(name, value) for name, values in attributes.items()
                      for value in ([values] if isinstance(values, str) else values)]
            return "".join(f"{name}:: {base64.b64encode(value.encode()).decode()}\n"
                           for name, value in pairs)

        return "\n".join([
            entry(self.SUFFIX, "domain", dc="example"),
            entry(self.PEOPLE, "organizationalUnit", ou="people"),
            entry(self.GROUPS, "organizationalUnit", ou="groups"),
            entry(self.READER, "person", cn="reader", sn="-", userPassword=self.READER_PASSWORD),
            *(entry(self.dn(uid), "account simpleSecurityObject", uid=uid, userPassword=password,
                    description="staff") for uid, password in users.items()),
            *(entry(f"cn={cn},{self.GROUPS}", "groupOfNames", cn=cn,
                    member=[self.dn(uid) for uid in uids]) for cn, uids in groups.items())])

    def __enter__(self):
        wait_until(self._start, "slapd to start")
        return self

    def _start(self):
        """False if another program took a port first."""
        ports = self._ports or (free_port(), free_port())
        self.url, self.tls_url = f"ldap://127.0.0.1:{ports[0]}", f"ldaps://127.0.0.1:{ports[1]}"
        log = self.dir / "log"
        with open(log, "w") as output:
            self.process = subprocess.Popen(
                ["/usr/sbin/slapd", "-f", self.config, "-d", "stats", "-h",
                 f"{self.url} {self.tls_url}" if "TLS" in self.config.read_text() else self.url],
                stdout=output, stderr=output)
        wait_until(lambda: self.process.poll() is not None or (
            "slapd starting" in log.read_text() and accepts(ports[0])), log.read_text)
        return self.process.poll() is None

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return (self.dir / "log").read_text(errors="replace")

    def settings(self, authority):
        """A gateway's keys in [ldap], but for `url`."""
        password_file = self.dir / "password"
        password_file.write_text(self.READER_PASSWORD + "\n")
        return {"ca_file": authority.file, "bind_dn": self.READER, "user_base": self.PEOPLE,
                "bind_password_file": password_file, "group_base": self.GROUPS}


def accepts(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False
