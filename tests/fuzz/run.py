"""Runs fuzzers one after another, and says how much of its parsers each has covered.

The corpus grows in BUILD/fuzz/corpus/ from run to run. An input that fails is left in
BUILD/fuzz/found/; give it with --input to run only that."""

import argparse
import json
import os
import pathlib
import re
import resource
import subprocess
import sys
import tempfile

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1]))
import seeds  # noqa: E402

ROOT = pathlib.Path(__file__).resolve().parents[2]

# The files that each fuzzer's coverage is counted in.
AIMS = {
    "volume": ["volume/format/head.c", "volume/format/pa*.c", "volume/format/names.c",
               "volume/map/overlay.c"],
    "request": ["gateway/http/parser.c", "gateway/http/head.c", "gateway/http/form.c",
                "gateway/auth/sig*.c", "gateway/body/chunks.c", "gateway/body/payload.c"],
    "proxy": ["gateway/http/prox*.c"],
    "records": ["common/net/tls/record.c", "common/net/tls/stream.c"],
    "xml": ["gateway/s3/xml/xml_reader.c", "gateway/s3/lifecycle/rules_xml.c",
            "gateway/s3/replication/rules_xml.c"],
    "policy": ["gateway/access/policy/p*.c", "gateway/access/policy/condition.c",
               "gateway/access/policy/arn.c", "gateway/access/form_policy.c"],
    "jwt": ["gateway/sts/jwt.c", "gateway/sts/claims.c", "gateway/sts/ldap_filter.c"],
    "session": ["gateway/auth/session_token.c"],
    "s3": ["gateway/s3/**/*.c"],
    "kms": ["common/net/kms/vault_reply.c", "gateway/access/policy/kms_key.c"],
    "query": ["gateway/query/parameters.c", "gateway/iam/*.c"],
    "events": ["common/events/target_url.c", "gateway/s3/events/configuration.c"],
    "frames": ["common/net/multipath/frame.c", "common/net/multipath/inbox.c"],
    "disk": ["storaged/io/format.c", "storaged/disk/load.c", "storaged/disk/scan.c"],
    "journal": ["common/stripe/journal/journal_format.c", "common/catalog/journal/changes.c",
                "common/catalog/engine/tables.c"],
    "compression": ["common/codec/compression.c"],
    "website": ["gateway/s3/website/rules.c"],
    "import": ["storectl/import/iam_archive.c", "storectl/import/iam_plan.c",
               "storectl/import/minio_policy.c", "storectl/import/details.c"],
    "manifest": ["storectl/recover/unjournaled.c"],
    "config": ["common/base/config/config_file.c", "common/base/config/config.c",
               "common/base/units.c"],
}
ISOLATED = ("unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child",
            "--mount-proc")


def start_nodes(storectl, directory):
    """They end with the namespace. Returns the environment that makes a fuzzer their gateway."""
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for command in (["up", directory, "--zones=2", "--nodes-per-zone=1", "--layout=raid1:2",
                     "--set=gateway.workers=1", "--set=log.level=error"],
                    ["kill", directory, "gateway"], ["kill", directory, "repaird"]):
        subprocess.run([storectl, "dev", *command], check=True, capture_output=True)
    key = re.search(r"AWS_ACCESS_KEY_ID='?(\w+)", (directory / "env").read_text())[1]
    return {"STRIPESTORE_CONFIG": str(directory / "config/gateway/stripestore.conf"),
            "AWS_ACCESS_KEY_ID": key}


def coverage(name, program, scratch):
    merged = scratch / "merged"
    subprocess.run(["llvm-profdata", "merge", "-o", merged, scratch / "profile"], check=True)
    files = [file for aim in AIMS[name] for file in ROOT.glob(aim)]
    report = subprocess.run(["llvm-cov", "export", "-summary-only", f"-instr-profile={merged}",
                             program, *files], check=True, capture_output=True).stdout
    totals = json.loads(report)["data"][0]["totals"]
    return ", ".join(f"{totals[unit]['percent']:.0f}% of {totals[unit]['count']} {unit}"
                     for unit in ("lines", "branches"))


def fuzz(name, arguments, scratch):
    home = arguments.build / "fuzz"
    corpus = home / "corpus" / name
    for directory in (corpus, home / "found"):
        directory.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds.of(name)):
        (corpus / f"seed-{number}").write_bytes(seed)

    command = [home / "fuzzers" / name, f"-max_total_time={arguments.seconds}", "-max_len=4096",
               "-timeout=60", "-print_final_stats=1", "-print_funcs=0",
               f"-artifact_prefix={home}/found/{name}-"]
    command += [arguments.input or corpus]
    log = home / f"{name}.log"
    with open(log, "wb") as output:
        environment = {"PATH": os.environ["PATH"], "UBSAN_OPTIONS": "print_stacktrace=1",
                       "LLVM_PROFILE_FILE": str(scratch / "profile")}
        if name == "s3":
            environment |= start_nodes(arguments.build / "bin" / "storectl", scratch / "cluster")
        status = subprocess.run(command, cwd=scratch, env=environment, stderr=output).returncode

    text = log.read_text(errors="replace")
    if status != 0:
        lines = [line for line in text.splitlines() if not re.match(r"#\d+\t|0x|Base64", line)]
        print("\n".join(lines[-70:]), f"{name}: FAILED; see {log}", sep="\n")
        return 1
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    runs = re.search(r"number_of_executed_units: (\d+)", text)[1]
    print(f"{name}: clean; {runs} inputs in {usage.ru_utime + usage.ru_stime:.0f} s of CPU;"
          f" {coverage(name, command[0], scratch)}")
    return 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fuzzers", nargs="+", choices=AIMS)
    parser.add_argument("--build", type=lambda text: pathlib.Path(text).resolve(), default="build")
    parser.add_argument("--seconds", type=int, default=600, help="for each")
    parser.add_argument("--input", type=lambda text: pathlib.Path(text).resolve())
    parser.add_argument("--scratch", type=pathlib.Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.scratch:
        return fuzz(*arguments.fuzzers, arguments, arguments.scratch)

    # Each in namespaces of its own, with no network but its loopback.
    options = [f"--{name}={value}" for name, value in vars(arguments).items()
               if value is not None and name != "fuzzers"]
    failures = 0
    for name in arguments.fuzzers:
        with tempfile.TemporaryDirectory(prefix="stripestore-fuzz-", dir="/dev/shm") as scratch:
            failures += subprocess.run([*ISOLATED, sys.executable, "-B", __file__, name, *options,
                                        f"--scratch={scratch}"]).returncode != 0
    print(f"{len(arguments.fuzzers) - failures} passed, {failures} failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
