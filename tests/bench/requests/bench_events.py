"""What events and replication cost small PUTs, while their target and their remote are down.

One cluster has never had either. In the other, buckets with neither, with events, and with both
take turns. Replication needs versioning, so each bucket is compared with one that is versioned
alike, in the first cluster."""

import contextlib
import statistics

from harness import postgres
from harness.webhook import Webhook, notify, queue
from loads import argument_parser, print_table, running_cluster, s3load
from replication_support import add_remote, rule

# The bucket, and the one that it is compared with.
CASES = {"neither": "plain", "events": "plain", "both": "versioned"}


def enable_versioning(cluster, bucket):
    cluster.s3().put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})


def set_up(bare, busy, hook):
    bare.bucket("plain")
    enable_versioning(bare, bare.bucket("versioned"))
    for bucket in CASES:
        busy.bucket(bucket)
    enable_versioning(busy, "both")
    target = hook.add_to(busy)
    for bucket in "events", "both":
        notify(busy.s3(), bucket, queue(target))
    add_remote(busy, "away", None, url=f"http://127.0.0.1:{hook.port}", key=busy.key)
    busy.s3().put_bucket_replication(Bucket="both", ReplicationConfiguration={
        "Role": "", "Rules": [rule("away", "copies")]})


def rate(cluster, bucket, seconds):
    return s3load(cluster.env, "put", bucket, size="4K", conns=64, seconds=seconds)["ops_per_s"]


def measure(engine, arguments):
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(postgres.Server()) if engine == "PostgreSQL" else None
        hook = stack.enter_context(Webhook())
        hook.stop()
        bare, busy = (stack.enter_context(running_cluster(
            arguments.dir, catalog=server and postgres.create_database(server.url)))
            for _ in range(2))
        set_up(bare, busy, hook)
        rates = {bucket: [] for bucket in ("plain", "versioned", *CASES)}
        for _ in range(arguments.rounds):
            for bucket in "plain", "neither", "events", "versioned", "both":
                cluster = busy if bucket in CASES else bare
                rates[bucket].append(rate(cluster, bucket, arguments.seconds))
                cluster.wait_journaled()
    for bucket, baseline in CASES.items():
        ratios = [ours / theirs for ours, theirs in zip(rates[bucket], rates[baseline])]
        yield [engine, bucket, *(f"{statistics.median(rates[each]):,.0f}"
                                 for each in (baseline, bucket)),
               f"{statistics.median(ratios):.0%}", ", ".join(f"{each:.0%}" for each in ratios)]


def main():
    parser = argument_parser(__doc__, seconds=3)
    parser.add_argument("--engine", choices=["SQLite", "PostgreSQL"], action="append")
    arguments = parser.parse_args()
    rows = [row for engine in arguments.engine or ["SQLite", "PostgreSQL"]
            for row in measure(engine, arguments)]
    print_table(["catalog", "the bucket has", "PUTs a second without", "with it", "rate",
                 "in each round"], rows)


if __name__ == "__main__":
    main()
