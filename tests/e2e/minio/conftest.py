"""A real MinIO and its client, from the folder in STRIPESTORE_TEST_MINIO."""

import base64
import os
import pathlib
import subprocess
import tempfile

import pytest

from harness import Key, clean_environment, clients, run, send_request, wait_until
from harness.postgres import free_port


class Mc:
    """mc, with a home of its own, and the alias `here` for one endpoint."""

    def __init__(self, programs, home, endpoint, key):
        scheme, _, host = endpoint.partition("://")
        self.program = programs / "mc"
        self.env = {**clean_environment(), "HOME": str(home), "MC_UPDATE": "off",
                    "MC_HOST_here": f"{scheme}://{key.access_key}:{key.secret_key}@{host}"}
        self.home = home

    def __call__(self, *arguments, **options):
        return run(self.program, *arguments, env=self.env, cwd=self.home, **options)


class Minio:
    key = Key("minioroot", "minio-root-secret")

    def __init__(self, programs, home):
        address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{address}"
        self.mc = Mc(programs, home, self.url, self.key)
        env = {**self.mc.env, "MINIO_ROOT_USER": self.key.access_key,
               "MINIO_ROOT_PASSWORD": self.key.secret_key, "MINIO_UPDATE": "off",
               "MINIO_CALLHOME_ENABLE": "off", "MINIO_BROWSER": "off", "MINIO_CI_CD": "1",
               "MINIO_KMS_SECRET_KEY": "key:" + base64.b64encode(os.urandom(32)).decode()}
        with open(home / "log", "wb") as log:
            self.process = subprocess.Popen(
                [programs / "minio", "server", "--address", address, home / "data"],
                env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def is_ready(self):
        try:
            return send_request("GET", f"{self.url}/", self.key).status == 200
        except OSError:
            return False

    def s3(self, key=None):
        return clients.s3_client(self.url, key or self.key, None)


@pytest.fixture(scope="session")
def programs():
    if "STRIPESTORE_TEST_MINIO" not in os.environ:
        pytest.skip("it needs MinIO: make test-minio")
    return pathlib.Path(os.environ["STRIPESTORE_TEST_MINIO"])


@pytest.fixture
def minio(programs):
    with tempfile.TemporaryDirectory(prefix="stripestore-test-") as home:
        server = Minio(programs, pathlib.Path(home))
        try:
            wait_until(server.is_ready, "MinIO to serve")
            yield server
        finally:
            server.process.kill()
            server.process.wait()


@pytest.fixture
def mc(programs, shared_cluster, tmp_path):
    """mc, with the shared cluster as `here`."""
    return Mc(programs, tmp_path, shared_cluster.endpoint(), shared_cluster.key)
