"""NATS, RabbitMQ and librdkafka's mock cluster on loopback, each with a way to read what it has."""

import base64
import contextlib
import ctypes
import json
import os
import signal
import socket
import subprocess

import pytest
import requests

from .processes import clean_environment
from .support import wait_until


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Nats:
    """A server with JetStream, a user and, given a certificate and its key, TLS."""

    PASSWORD = "n@ts/pass word"

    def __init__(self, directory, certificate=None):
        self.dir, self.certificate, self.port = directory, certificate, -1

    def start(self):
        tls = 'tls {cert_file: "%s", key_file: "%s"}' % self.certificate if self.certificate else ""
        (self.dir / "nats.conf").write_text(
            f'host: 127.0.0.1\nport: {self.port}\njetstream {{store_dir: "{self.dir}"}}\n{tls}\n'
            f'authorization {{user: ann, password: "{self.PASSWORD}"}}\n'
            f'ports_file_dir: "{self.dir}"\n')
        self.process = subprocess.Popen(["/usr/sbin/nats-server", "-c", self.dir / "nats.conf"],
                                        stderr=subprocess.DEVNULL)
        ports = self.dir / f"nats-server_{self.process.pid}.ports"
        wait_until(lambda: ports.exists() and ports.read_text().endswith("}"), "nats-server")
        self.port = int(json.loads(ports.read_text())["nats"][0].rpartition(":")[2])

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop()

    def ask(self, subject, request=None):
        """A call of JetStream's API, without TLS."""
        body = json.dumps(request) if request else ""
        login = json.dumps({"user": "ann", "pass": self.PASSWORD, "verbose": False})
        with socket.create_connection(("127.0.0.1", self.port), timeout=30) as connection:
            connection.sendall(f"CONNECT {login}\r\nSUB answer 1\r\n"
                               f"PUB $JS.API.{subject} answer {len(body)}\r\n{body}\r\n".encode())
            with connection.makefile("rb") as lines:
                head = next(line for line in lines if line.startswith(b"MSG"))
                return json.loads(lines.read(int(head.split()[-1])))

    def add_stream(self, subject):
        assert "error" not in self.ask("STREAM.CREATE.S3", {"name": "S3", "subjects": [subject]})

    def messages(self):
        count = self.ask("STREAM.INFO.S3")["state"]["messages"]
        stored = (self.ask("STREAM.MSG.GET.S3", {"seq": n + 1})["message"] for n in range(count))
        return [json.loads(base64.b64decode(message["data"])) for message in stored]


class KafkaMessage(ctypes.Structure):
    _fields_ = [("error", ctypes.c_int), ("topic", ctypes.c_void_p), ("partition", ctypes.c_int32),
                ("value", ctypes.c_void_p), ("length", ctypes.c_size_t), ("key", ctypes.c_void_p),
                ("key_length", ctypes.c_size_t)]


class Kafka:
    """One broker, with the topic `events`."""

    PARTITIONS = 3

    def call(self, name, *arguments, gives=ctypes.c_void_p):
        function = getattr(self.library, f"rd_kafka_{name}")
        function.restype = gives
        result = function(*arguments)
        return ctypes.c_void_p(result) if gives is ctypes.c_void_p else result

    def client(self, kind, **settings):
        conf = self.call("conf_new")
        for name, value in {"log_level": b"0", **settings}.items():
            assert not self.call("conf_set", conf, name.encode(), value, None, 0,
                                 gives=ctypes.c_int)
        return self.call("new", kind, conf, None, 0)

    def __enter__(self):
        self.library = ctypes.CDLL("librdkafka.so.1")
        self.host = self.client(0)
        self.cluster = self.call("mock_cluster_new", self.host, 1)
        self.address = self.call("mock_cluster_bootstraps", self.cluster, gives=ctypes.c_char_p)
        self.call("mock_topic_create", self.cluster, b"events", self.PARTITIONS, 1)
        self.url = f"kafka://{self.address.decode()}/events"
        return self

    def __exit__(self, *exception):
        self.call("mock_cluster_destroy", self.cluster)
        self.call("destroy", self.host)

    def stop(self):
        self.call("mock_broker_set_down", self.cluster, 1)

    def start(self):
        self.call("mock_broker_set_up", self.cluster, 1)

    def read_partition(self, topic, partition):
        self.call("consume_start", topic, partition, ctypes.c_int64(0))
        while True:
            found = self.call("consume", topic, partition, 30000,
                              gives=ctypes.POINTER(KafkaMessage))
            message = found.contents
            is_last = message.error != 0
            if not is_last:
                yield (partition, ctypes.string_at(message.key, message.key_length).decode(),
                       json.loads(ctypes.string_at(message.value, message.length)))
            self.call("message_destroy", found)
            if is_last:
                break
        self.call("consume_stop", topic, partition)

    def messages(self):
        """The partition, the key and the JSON of each."""
        consumer = self.client(1, **{"bootstrap.servers": self.address, "fetch.wait.max.ms": b"10",
                                     "enable.partition.eof": b"true"})
        topic = self.call("topic_new", consumer, b"events", None)
        found = [each for n in range(self.PARTITIONS) for each in self.read_partition(topic, n)]
        self.call("topic_destroy", topic)
        self.call("destroy", consumer)
        return found


class RabbitMq:
    """A node with a port for AMQP, one for AMQPS, and the management API."""

    PASSWORD = "r@bbit/pass"
    PROGRAM = "/usr/lib/rabbitmq/bin/rabbitmq-server"

    def __init__(self, directory, certificate):
        if not os.path.exists(self.PROGRAM):
            pytest.skip("it needs RabbitMQ")
        self.dir = directory
        self.port, self.tls_port, self.api_port, node_port, epmd_port = (
            free_port() for _ in range(5))
        (directory / "plugins").write_text("[rabbitmq_management].")
        (directory / "rabbitmq.conf").write_text(f"""
            listeners.tcp.1 = 127.0.0.1:{self.port}
            listeners.ssl.1 = 127.0.0.1:{self.tls_port}
            ssl_options.certfile = {certificate[0]}
            ssl_options.keyfile = {certificate[1]}
            management.tcp.ip = 127.0.0.1
            management.tcp.port = {self.api_port}
            distribution.listener.interface = 127.0.0.1
            default_user = ann
            default_pass = {self.PASSWORD}
        """)
        settings = {"NODENAME": "test@localhost", "DIST_PORT": node_port, "LOG_BASE": directory,
                    "CONFIG_FILE": directory / "rabbitmq.conf", "MNESIA_BASE": directory / "data",
                    "ENABLED_PLUGINS_FILE": directory / "plugins"}
        self.env = {**clean_environment(), "HOME": str(directory), "ERL_EPMD_ADDRESS": "127.0.0.1",
                    "ERL_EPMD_PORT": str(epmd_port),
                    **{f"RABBITMQ_{name}": str(value) for name, value in settings.items()}}
        self.session = requests.Session()
        self.session.auth, self.session.trust_env = ("ann", self.PASSWORD), False

    def spawn(self, program):
        return subprocess.Popen([program], env=self.env, cwd=self.dir, start_new_session=True,
                                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)

    def is_up(self):
        assert self.process.poll() is None, f"RabbitMQ has ended; see {self.dir}"
        with contextlib.suppress(OSError):
            socket.create_connection(("127.0.0.1", self.port)).close()
            return self.api("GET", "overview")
        return False

    def start(self):
        self.process = self.spawn(self.PROGRAM)
        wait_until(self.is_up, "RabbitMQ", 300)

    def stop(self):
        """As by a crash."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.epmd = self.spawn("epmd")
            stack.push(self)
            self.start()
            stack.pop_all()
        return self

    def __exit__(self, *exception):
        self.stop()
        self.epmd.kill()
        self.epmd.wait()

    def api(self, method, path, **body):
        reply = self.session.request(method, f"http://127.0.0.1:{self.api_port}/api/{path}",
                                     json=body or None)
        reply.raise_for_status()
        return reply.json() if reply.content else None

    def take(self, queue):
        return self.api("POST", f"queues/%2F/{queue}/get", count=10000, encoding="auto",
                        ackmode="ack_requeue_false")
