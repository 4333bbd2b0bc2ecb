"""A receiver of events, and what a bucket needs to send to it."""

import base64
import collections
import contextlib
import hmac
import http.server
import json
import socket
import ssl
import threading
import urllib.parse

from .support import unique_name, wait_until

CHANGES = ["s3:ObjectCreated:*", "s3:ObjectRemoved:*"]


def queue(target, events=CHANGES, id=None, **filters):
    """A QueueConfiguration; the filters are prefix= and suffix=."""
    rules = [{"Name": name.title(), "Value": value} for name, value in filters.items()]
    return {"Id": id or unique_name("rule"), "QueueArn": f"arn:stripestore:sqs:::{target}",
            "Events": list(events),
            **({"Filter": {"Key": {"FilterRules": rules}}} if rules else {})}


def notify(s3, bucket, *queues):
    s3.put_bucket_notification_configuration(
        Bucket=bucket, NotificationConfiguration={"QueueConfigurations": list(queues)})


def key_of(record):
    return urllib.parse.unquote_plus(record["s3"]["object"]["key"])


def histories(records):
    """For each (bucket, key), its records without the repeats. Fails if any came out of order."""
    found = collections.defaultdict(dict)
    for record in records:
        history = found[record["s3"]["bucket"]["name"], key_of(record)]
        sequencer = record["s3"]["object"]["sequencer"]
        assert sequencer in history or sequencer > next(reversed(history), ""), (record, history)
        assert history.setdefault(sequencer, record) == record
    return {name: list(history.values()) for name, history in found.items()}


def reserve_port(port=0):
    """A socket that keeps a port from everything but a server that also sets SO_REUSEPORT."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    holder.bind(("127.0.0.1", port))
    return holder


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        self.server.connections.add(self.connection)
        with contextlib.suppress(OSError):
            super().handle()
        self.server.connections.discard(self.connection)

    def do_POST(self):
        length = int(self.headers["Content-Length"])
        body = self.rfile.read(length)
        if len(body) == length:
            self.send_response(self.server.webhook.receive(self.path, self.headers, body))
            self.send_header("Content-Length", "0")
            self.end_headers()

    def log_message(self, *arguments):
        pass


class Server(http.server.ThreadingHTTPServer):
    allow_reuse_port = True
    request_queue_size = 128

    def server_bind(self):
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        self.socket.bind(self.server_address)

    def handle_error(self, *arguments):
        pass


class Webhook:
    """with Webhook() as hook: notify(s3, bucket, queue(hook.add_to(cluster)))

    `records` has those that it took, as they came. `answer(record)` gives the status, and may
    block. Between stop() and start(), connections to its port are refused.
    """

    def __init__(self, secret="the webhook's secret", certificate=None, port=0):
        self.secret = secret
        self.certificate = certificate  # its file and its key's
        self.answer = lambda record: 200
        self.records = []
        self.requests = []  # (path, headers, JSON) of all, whatever the answer
        self._holder = reserve_port(port)
        self._server = None
        self.port = self._holder.getsockname()[1]
        self.url = f"http{'s' if certificate else ''}://127.0.0.1:{self.port}/events"

    def start(self):
        server = self._server = Server(("127.0.0.1", self.port), Handler)
        server.webhook, server.connections = self, set()
        if self.certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*self.certificate)
            server.socket = context.wrap_socket(server.socket, server_side=True,
                                                do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        server, self._server = self._server, None
        if server:
            server.shutdown()
            server.server_close()
            for connection in list(server.connections):
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop()
        self._holder.close()

    def add_to(self, cluster, name=None):
        """Makes it a target of the cluster, and returns its name."""
        name = name or unique_name("hook")
        ca = ["--ca", self.certificate[0]] if self.certificate else []
        cluster.storectl("target", "add", name, self.url, "--secret", "-", *ca, input=self.secret)
        return name

    def is_signed(self, headers, body):
        key = (base64.b64decode(self.secret.removeprefix("whsec_"))
               if self.secret.startswith("whsec_") else self.secret.encode())
        content = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        expected = base64.b64encode(hmac.digest(key, content, "sha256")).decode()
        return headers["webhook-signature"] == f"v1,{expected}"

    def receive(self, path, headers, body):
        message = json.loads(body)
        self.requests.append((path, headers, message))
        if not self.is_signed(headers, body):
            return 401
        if "Records" not in message:
            return 200
        record, = message["Records"]
        status = self.answer(record)
        if status == 200:
            self.records.append(record)
        return status

    def histories(self):
        return histories(list(self.records))

    def wait(self, count, timeout=60):
        """histories(), once they have `count` records."""
        wait_until(lambda: sum(map(len, self.histories().values())) >= count,
                   lambda: f"{count} events, of which {len(self.records)} came", timeout)
        return self.histories()
