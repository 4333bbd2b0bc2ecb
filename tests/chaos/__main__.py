"""Runs seeds, each against a new cluster in namespaces of its own. Needs root."""

import argparse
import collections
import concurrent.futures
import json
import os
import pathlib
import signal
import subprocess
import sys
import tempfile
import time

TESTS = pathlib.Path(__file__).resolve().parents[1]
UNSHARE = ("setpriv", "--pdeathsig", "KILL", "unshare", "--mount", "--net", "--ipc", "--pid",
           "--fork", "--kill-child", "--mount-proc")
STEPS = {"chaos": 10, "power": 6, "calls": 1, "soak": 30, "sites": 10}
ENGINES = ("sqlite", "postgres", "standby")
MIXES = {"both": ENGINES[:2], "all": ENGINES}

# The checks that count as catching each. Another failure may have another cause.
SIGNS_OF_BREAKAGE = {
    "unsynced": ("lost fragment", "lost write"),
    "hasty": ("not linearizable", "lost write"),
    "leaseless": ("lost write", "damage"),
    "unjournaled": ("lost write",),
    "forgetful": ("lost event", "sites differ"),
    # A PUT's second commit is refused, and the gateway then deletes what the first has published.
    "twice": ("applied twice", "not linearizable", "lost write"),
}


def positive(text):
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="deploy/chaos", description=__doc__)
    parser.add_argument("scenario", nargs="?", choices=STEPS, default="chaos")
    parser.add_argument("--seed", type=positive, default=1, help="the first seed")
    parser.add_argument("--seeds", type=positive, default=1, help="how many")
    parser.add_argument("--steps", type=positive,
                        help="for each seed: faults, power cuts, minutes of soak, or the step"
                             " from one failed call's number to the next")
    parser.add_argument("--catalog", choices=(*ENGINES, *MIXES), default="all",
                        help="standby is PostgreSQL with one; with all, seeds take the three in"
                             " turn, and with both, the first two")
    parser.add_argument("--jobs", type=positive, default=1, help="seeds to run at once")
    parser.add_argument("--build", type=pathlib.Path, default=TESTS.parent / "build",
                        help="has bin/ and chaos/shim.so; a failure's logs go in chaos/")
    parser.add_argument("--broken", choices=SIGNS_OF_BREAKAGE,
                        help="use this broken build, and succeed as soon as a seed catches it")
    parser.add_argument("--keep", action="store_true", help="keep the logs of passing seeds too")
    arguments = parser.parse_args()
    arguments.build = arguments.build.resolve()
    arguments.programs = arguments.build / "bin"
    arguments.steps = arguments.steps or STEPS[arguments.scenario]
    return arguments


class Runner:
    def __init__(self, arguments, scratch):
        self.arguments = arguments
        self.scratch = scratch
        self.passed = []
        self.failed = []

    def engine(self, seed):
        engines = MIXES.get(self.arguments.catalog, [self.arguments.catalog])
        return engines[(seed - 1) % len(engines)]

    def evidence(self, seed):
        return self.arguments.build / "chaos" / f"{self.arguments.scenario}-{seed}"

    def isolated(self, scenario, engine, seed=0):
        arguments = self.arguments
        orders = {"scenario": scenario, "engine": engine, "seed": seed, "steps": arguments.steps,
                  "root": self.scratch / "lab", "template": self.scratch / engine,
                  "programs": arguments.programs, "shim": arguments.build / "chaos" / "shim.so",
                  "evidence": self.evidence(seed), "keep": arguments.keep,
                  "broken": arguments.broken and arguments.build / "broken" / arguments.broken,
                  "timeout_s": 1800 + 60 * arguments.steps}
        result = subprocess.run(
            [*UNSHARE, sys.executable, "-m", "chaos.seed", json.dumps(orders, default=str)],
            cwd=TESTS, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if result.returncode != 0:
            return {"failure": f"error: {result.stderr}", "events": []}
        return json.loads(result.stdout)

    def has_caught_breakage(self):
        signs = SIGNS_OF_BREAKAGE.get(self.arguments.broken, ())
        return any(failure.startswith(signs) for failure in self.failed)

    def run_seed(self, seed):
        arguments = self.arguments
        if self.has_caught_breakage():
            return
        started = time.monotonic()
        outcome = self.isolated(arguments.scenario, self.engine(seed), seed)
        title = f"seed {seed}, {self.engine(seed)}, {time.monotonic() - started:.0f} s"
        if "failure" not in outcome:
            self.passed.append(outcome["counts"])
            print(f"{title}: passed; {describe(outcome['counts'])}", *outcome["report"], sep="\n  ",
                  flush=True)
            return
        self.failed.append(outcome["failure"])
        print("\n".join([
            f"{title}: FAILED: {outcome['failure']}", *outcome["events"],
            f"The whole history and the logs are in {self.evidence(seed)}. To repeat it:",
            f"  deploy/chaos {arguments.scenario} --seed {seed} --steps {arguments.steps}"
            f" --catalog {self.engine(seed)}"
            + (f" --broken {arguments.broken}" if arguments.broken else "")]), flush=True)

    def run(self):
        seeds = range(self.arguments.seed, self.arguments.seed + self.arguments.seeds)
        (self.scratch / "lab").mkdir()
        for engine in {self.engine(seed) for seed in seeds}:
            if failure := self.isolated("template", engine).get("failure"):
                sys.exit(f"chaos: cannot make a cluster on {engine}: {failure}")
        pool = concurrent.futures.ThreadPoolExecutor(self.arguments.jobs)
        try:
            list(pool.map(self.run_seed, seeds))
        except KeyboardInterrupt:
            self.failed.append("interrupted")
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        finally:
            pool.shutdown(cancel_futures=True)


def describe(counts):
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def main():
    arguments = parse_arguments()
    if os.geteuid() != 0 or not os.path.exists("/dev/loop-control"):
        sys.exit("chaos: namespaces and loop devices need root; run this with sudo")
    for needed in (arguments.programs / "storectl", arguments.build / "chaos" / "shim.so"):
        if not needed.exists():
            sys.exit(f"chaos: {needed} is missing; run: make chaos-programs")

    with tempfile.TemporaryDirectory(prefix="stripestore-chaos-") as scratch:
        os.chmod(scratch, 0o711)
        runner = Runner(arguments, pathlib.Path(scratch).resolve())
        runner.run()
    if arguments.broken:
        caught = runner.has_caught_breakage()
        print(f"The {arguments.broken} build was {'caught' if caught else 'NOT CAUGHT'}.")
        return 0 if caught else 1

    totals = collections.Counter()
    for counts in runner.passed:
        totals.update(counts)
    print(f"in all: {describe(totals) or 'nothing passed'}")
    print(f"{len(runner.passed)} passed, {len(runner.failed)} failed")
    return 1 if runner.failed else 0


sys.exit(main())
