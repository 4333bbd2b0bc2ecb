"""The first process of a run's namespaces. Its orders are JSON, and so is what it prints."""

import json
import pathlib
import shutil
import signal
import sys
import traceback

from . import calls, scenarios, soak
from .lab import Lab, enter, make_template
from .system import Failure

SCENARIOS = {"chaos": scenarios.chaos, "power": scenarios.power, "calls": calls.calls,
             "soak": soak.soak, "sites": scenarios.sites}


def save_evidence(lab, directory):
    shutil.rmtree(directory, ignore_errors=True)
    shutil.copytree(lab.root / "logs", directory)
    lines = [(time, f"{time:9.4f} {'':9} *** {text}") for time, text in lab.events]
    lines += [(each.called, str(each)) for each in lab.operations]
    (directory / "history.txt").write_text(
        f"Time 0 is {lab.started_at} UTC.\n" + "".join(f"{line}\n" for _, line in sorted(lines)))


def give_up(number, frame):
    raise TimeoutError("the run has taken too long")


def live(lab, orders):
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(orders["timeout_s"])
    try:
        try:
            counts = SCENARIOS[orders["scenario"]](lab, orders["seed"], orders["steps"])
            return {"counts": counts, "report": lab.report}
        except Exception:
            lab.check_daemons()  # a crash explains more than what follows from it
            raise
    except Failure as failure:
        text = str(failure)
    except (Exception, KeyboardInterrupt):
        text = f"error: {traceback.format_exc()}"
    save_evidence(lab, pathlib.Path(orders["evidence"]))
    return {"failure": text, "events": [f"{time:9.4f} {text}" for time, text in lab.events[-60:]]}


def main():
    orders = json.loads(sys.argv[1])
    root, programs, shim, template = (pathlib.Path(orders[name])
                                      for name in ("root", "programs", "shim", "template"))
    enter(root)
    if orders["scenario"] == "template":
        make_template(root, programs, shim, orders["engine"], template)
        print("{}")
        return
    lab = Lab(root, programs, shim, orders["engine"], template)
    if orders["broken"]:
        lab.use_programs(pathlib.Path(orders["broken"]))
    outcome = live(lab, orders)
    if orders["keep"] and "failure" not in outcome:
        save_evidence(lab, pathlib.Path(orders["evidence"]))
    print(json.dumps(outcome))


if __name__ == "__main__":
    main()
