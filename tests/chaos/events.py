"""A webhook, and the checks of what it has heard against what clients asked and what is stored."""

import collections
import dataclasses
import http.server
import json
import threading
import typing
import urllib.parse

from . import history
from .system import Failure

PORT = 7100
NOTIFICATION = b"""<NotificationConfiguration><QueueConfiguration>
<Queue>arn:stripestore:sqs:::hook</Queue><Event>s3:ObjectCreated:*</Event>
<Event>s3:ObjectRemoved:*</Event></QueueConfiguration></NotificationConfiguration>"""


class Event(typing.NamedTuple):
    key: str  # /BUCKET/KEY
    sequencer: str
    name: str
    etag: typing.Optional[str]  # None unless it tells of a new object
    version: typing.Optional[str]
    request_id: str

    @classmethod
    def of(cls, record):
        found, name = record["s3"]["object"], record["eventName"]
        key = f"/{record['s3']['bucket']['name']}/{urllib.parse.unquote_plus(found['key'])}"
        return cls(key, found["sequencer"], name, found["eTag"] if "Created:" in name else None,
                   found.get("versionId"), record["responseElements"]["x-amz-request-id"])


class Webhook(http.server.ThreadingHTTPServer):
    """`status` is its answer. With `forgets`, it takes an event and then drops the connection."""

    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", PORT), Handler)
        self.heard = []
        self.status = 200
        self.forgets = False
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *arguments):
        """A sender that was killed leaves half a request."""


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if (status := self.server.status) == 200:
            self.server.heard += map(Event.of, body["Records"])
        self.close_connection = self.server.forgets
        if not self.close_connection:
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

    def log_message(self, *arguments):
        pass


def without_repeats(heard):
    """Each key's events. The first arrivals must be in order, and a repeat must be the same."""
    keys = collections.defaultdict(dict)
    for event in heard:
        earlier = keys[event.key]
        if event.sequencer not in earlier and event.sequencer < next(reversed(earlier), ""):
            raise Failure("event order", f"{event} came after {list(earlier.values())[-1]}")
        if earlier.setdefault(event.sequencer, event) != event:
            raise Failure("false event", f"{event} differs from {earlier[event.sequencer]}")
    return {key: list(events.values()) for key, events in keys.items()}


def check_acknowledged(workload, events):
    """A DELETE without an event must have found nothing, so it is judged as a read of that."""
    by_request = {event.request_id: event for each in events.values() for event in each}
    idle = set()
    for request_id, operation in workload.request_ids.items():
        event = by_request.get(request_id)
        adds_marker = (operation.key.startswith("/versioned/")
                       and operation.guard == history.ANYTHING)
        if not event and operation.result is None and not adds_marker:
            idle.add(operation)
        elif not event:
            raise Failure("lost event", str(operation))
        elif (event.key, event.etag) != (operation.key, operation.result):
            raise Failure("false event", f"{event} is not that of {operation}")

    for whole in workload.histories():
        narrowed = [dataclasses.replace(each, guard=history.one_of(None)) if each in idle else each
                    for each in whole]
        for key, operations in history.by_key(narrowed).items():
            if culprit := history.first_impossible(operations):
                raise Failure("lost event", f"a DELETE of {key} removed something, and has no"
                                            f" event\n{history.excerpt(operations, culprit)}")


def check_asked_for(workload, events):
    """Each event needs a write of its own, which was acknowledged or got no answer."""
    asked = collections.Counter((each.key, each.result) for each in workload.operations)
    told = collections.Counter((key, event.etag) for key, each in events.items() for event in each
                               if not key.startswith("/shared/"))
    for key, etag in told - asked:
        raise Failure("false event", f"{key} has {told[key, etag]} events of {etag or 'a DELETE'},"
                                     f" from {asked[key, etag]} writes: {events[key]}")


def check_replay(events, bucket, versions):
    """Whoever followed a bucket's events knows exactly what it holds."""
    replayed = {}
    for key, each in events.items():
        for event in each if key.startswith(f"/{bucket}/") else []:
            name = key, event.version or "null"
            if event.name != "ObjectRemoved:Delete":
                if event.version and name in replayed:
                    raise Failure("false event", f"{event} tells of a version a second time")
                replayed[name] = event.etag
            elif replayed.pop(name, False) is False:
                raise Failure("false event", f"{event} removes what was not there: {each}")
    stored = {(each.key, each.id): each.etag for each in versions}
    for name, etag in replayed.items() - stored.items():
        raise Failure("false event", f"{name} is not {etag}, as it is by {events[name[0]]}")
    for name, etag in stored.items() - replayed.items():
        raise Failure("lost event", f"{name}, {etag}, is not in {events.get(name[0])}")
