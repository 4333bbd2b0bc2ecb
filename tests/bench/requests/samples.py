"""Made-up logs, JSON and CSV with the mix of repetition and chance that real ones have."""

import itertools
import json
import random
import time
from collections.abc import Callable, Iterator

AGENTS = ["Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
          "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/126.0 Safari/537.36",
          "Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) Mobile/15E148", "curl/8.5.0"]
START_S = 1_700_000_000


class Chance(random.Random):
    def __init__(self) -> None:
        super().__init__(1)
        self.words = ["".join(self.choices("etaoinshrdlucmfwyp", k=self.randint(3, 9)))
                      for _ in range(5000)]
        self.addresses = [".".join(str(byte) for byte in self.randbytes(4)) for _ in range(20000)]

    def popular(self, items: list[str]) -> str:
        """The first items come far more often than the last."""
        return items[int(len(items) ** self.random()) - 1]


def log_lines(chance: Chance) -> Iterator[str]:
    for number in itertools.count():
        moment = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(START_S + number // 40))
        path = "/".join(chance.popular(chance.words) for _ in range(chance.randint(1, 3)))
        yield (f'{chance.popular(chance.addresses)} - - [{moment} +0000] "GET /{path} HTTP/1.1" '
               f'{chance.popular(["200", "304", "404", "500"])} {chance.randrange(50000)} "-" '
               f'"{chance.choice(AGENTS)}"\n')


def json_lines(chance: Chance) -> Iterator[str]:
    for number in itertools.count():
        yield json.dumps({
            "id": f"{chance.getrandbits(64):016x}", "time": START_S * 1000 + number * 25,
            "user": {"name": chance.popular(chance.words), "ip": chance.popular(chance.addresses)},
            "event": chance.popular(["view", "click", "purchase", "sign_in", "sign_out"]),
            "tags": [chance.popular(chance.words) for _ in range(chance.randrange(4))],
            "duration_ms": round(chance.expovariate(0.02), 1), "ok": chance.random() < 0.97}) + "\n"


def csv_lines(chance: Chance) -> Iterator[str]:
    for number in itertools.count():
        moment = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(START_S + number * 3))
        yield (f"{number},{moment},{chance.popular(chance.words)},{chance.randint(1, 6)},"
               f"{chance.expovariate(0.05):.2f},{chance.gauss(40.7, 0.1):.5f},"
               f"{chance.gauss(-74, 0.1):.5f},{chance.choice(['card', 'cash'])}\n")


KINDS: dict[str, Callable[[Chance], Iterator[str]]] = {
    "logs": log_lines, "JSON": json_lines, "CSV": csv_lines}


def sample(kind: str, size: int) -> bytes:
    data = bytearray()
    for line in KINDS[kind](Chance()):
        data += line.encode()
        if len(data) >= size:
            break
    return bytes(data[:size])
