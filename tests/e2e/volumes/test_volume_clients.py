"""Real NBD clients, TLS, keys with few rights, and the guide."""

import re

import nbd
import pytest

from harness import BIN, MIB, ROOT, random_bytes, run
from harness.volumes import sanitizer_runtime, stored_objects

pytestmark = pytest.mark.long


@pytest.fixture
def volume(shared_cluster, bucket):
    shared_cluster.storectl("volume", "create", f"{bucket}/disk", "128M")
    return f"{bucket}/disk"


@pytest.fixture
def image(tmp_path):
    """With holes, and data that starts and ends within blocks."""
    with open(tmp_path / "image", "wb") as file:
        for offset, size in [(0, 40 * MIB), (50 * MIB + 512, 70_000), (120 * MIB, 8 * MIB)]:
            file.seek(offset)
            file.write(random_bytes(size))
    return tmp_path / "image"


def test_qemu_img_and_nbdcopy_over_https(shared_cluster, volume, serve_volume, image, tmp_path):
    https = {"AWS_ENDPOINT_URL": "",
             "STRIPESTORE_ENDPOINTS": shared_cluster.env["STRIPESTORE_HTTPS_ENDPOINTS"]}
    server = serve_volume(shared_cluster, volume, env=https)
    run("qemu-img", "convert", "-O", "qcow2", image, tmp_path / "qcow2")
    run("qemu-img", "convert", "-n", "-O", "raw", tmp_path / "qcow2", server.uri)
    server.kill()
    server = serve_volume(shared_cluster, volume, env=https)
    run("qemu-img", "compare", "-F", "raw", tmp_path / "qcow2", server.uri)
    assert sum(stored_objects(shared_cluster, volume).values()) < 128 * MIB

    copy = volume.replace("disk", "copy")
    shared_cluster.storectl("volume", "create", copy, "128M")
    target = serve_volume(shared_cluster, copy)
    run("nbdcopy", "--flush", "--connections=4", "--threads=4", server.uri, target.uri)
    target.kill()
    run("nbdcopy", serve_volume(shared_cluster, copy).uri, tmp_path / "back")
    run("cmp", image, tmp_path / "back")

    distrusting = serve_volume(shared_cluster, volume, "--force", starts=False,
                               env=https | {"STRIPESTORE_CA_FILE": "", "AWS_CA_BUNDLE": ""})
    assert "certificate" in distrusting.log() and not server.metric("fenced")


def test_fio_verifies_while_space_is_collected(shared_cluster, volume, serve_volume):
    def fio(server, seed, *options):
        run("fio", "--name=verify", "--ioengine=nbd", f"--uri={server.uri}", "--rw=randwrite",
            "--size=32m", "--numjobs=4", "--offset_increment=32m", "--iodepth=16", "--fsync=64",
            "--bsrange=512-64k", "--end_fsync=1", f"--randseed={seed}", "--verify=crc32c",
            "--verify_fatal=1", "--verify_state_save=0", *options)

    server = serve_volume(shared_cluster, volume, "--cache", "1M")
    for seed in (1, 2, 3):
        fio(server, seed)
    assert server.metric("collected_bytes_total")
    server.kill()
    server = serve_volume(shared_cluster, volume)
    fio(server, 3, "--verify_only")
    server.wait_at_rest()
    fio(server, 3, "--verify_only")
    assert sum(stored_objects(shared_cluster, volume).values()) < 1.5 * 128 * MIB


def address_of(server):
    return re.search(r" serving .* at (\S+)", server.log())[1]


def test_tcp_with_a_shared_key(shared_cluster, volume, serve_volume, tmp_path):
    (tmp_path / "right").write_text(f"qemu:{'ab' * 32}\n")
    (tmp_path / "wrong").write_text(f"qemu:{'cd' * 32}\n")
    for line in ("qemu:abab\r\n", "\ufeffqemu:abab\n", "qemu:abab \n", "abab\n"):
        (tmp_path / "unfit").write_text(f"# keys\n{line}")
        assert "unfit:2 is not USER:HEX" in shared_cluster.storectl(
            "volume", "serve", volume, "--listen", "127.0.0.1:0", "--tls-psk", tmp_path / "unfit",
            expect=1).stderr
    address = address_of(serve_volume(shared_cluster, volume, "--listen", "127.0.0.1:0",
                                      "--tls-psk", tmp_path / "right"))
    uri = f"nbds://qemu@{address}/?tls-psk-file={tmp_path}"
    assert int(run("nbdinfo", "--size", f"{uri}/right").stdout) == 128 * MIB
    run("nbdinfo", "--size", f"{uri}/wrong", expect=1)
    run("nbdinfo", "--size", f"nbd://{address}", expect=1)
    port = address.partition(":")[2]
    assert run("ss", "-Hltn", f"sport = {port}").stdout.split()[3::5] == [address]


def test_tcp_with_certificates(shared_cluster, volume, serve_volume, tmp_path):
    def issue(name, *options):
        run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}-key.pem", "-out",
            f"{name}-cert.pem", *options, cwd=tmp_path)

    issue("ca")
    for name in ("server", "client"):
        issue(name, "-CA", "ca-cert.pem", "-CAkey", "ca-key.pem", "-addext",
              "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE")
    address = address_of(serve_volume(shared_cluster, volume, "--listen", "127.0.0.1:0",
                                      "--tls-certificates", tmp_path))
    uri = f"nbds://{address}/?tls-certificates={tmp_path}"
    assert int(run("nbdinfo", "--size", uri).stdout) == 128 * MIB
    (tmp_path / "client-cert.pem").unlink()
    run("nbdinfo", "--size", uri, expect=1)


def test_a_key_for_one_folder_is_enough(shared_cluster, bucket, serve_volume):
    cluster, volume, user = shared_cluster, f"{bucket}/disk", f"user-{bucket}"
    cluster.storectl("user", "create", user)
    key = cluster.create_key(user)
    cluster.storectl("grant", user, f"{volume}/", "write")
    env = {"AWS_ACCESS_KEY_ID": key.access_key, "AWS_SECRET_ACCESS_KEY": key.secret_key}

    unchecked = "may not read the bucket's lifecycle"
    assert unchecked in cluster.storectl("volume", "create", volume, "1G", key=key).stderr
    assert "AccessDenied" in cluster.storectl("volume", "create", f"{bucket}/other", "1G", key=key,
                                              expect=1).stderr
    server = serve_volume(cluster, volume, env=env)
    assert unchecked in server.log()
    client = server.connect()
    for _ in range(3):
        client.pwrite(random_bytes(MIB), 0, nbd.CMD_FLAG_FUA)
    server.wait_at_rest()
    assert server.metric("freed_bytes_total")
    server.stop()
    cluster.storectl("volume", "snapshot", volume, "a", key=key)
    assert cluster.json("volume", "info", volume, key=key)["used_bytes"] == MIB
    cluster.storectl("volume", "delete", volume, "--force", key=key)
    assert not stored_objects(cluster, volume)
    assert "no volume" in cluster.storectl("volume", "info", volume, key=key, expect=1).stderr


def test_the_guide(cluster, tmp_path):
    page = (ROOT / "docs/guides/volumes.md").read_text()
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    env = cluster.env | sanitizer_runtime()
    output = run("bash", "-euc", f"trap 'jobs -p | xargs -r kill' EXIT\n{script}", cwd=tmp_path,
                 env=env | {"PATH": f"{BIN}:{env['PATH']}"}).stdout
    assert re.search(r"^disks/test +200.0 GiB .* disks/db@monday$", output, re.MULTILINE)
    assert [each["used_bytes"] for each in cluster.json("volume", "list")] == [MIB]
