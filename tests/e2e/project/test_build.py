"""The checks that guard the build: missing packages, include directions and exit statuses."""

import shutil
import subprocess
import sys

import pytest

from harness import ROOT, run


def test_a_missing_package_is_named(tmp_path):
    script = shutil.copy(ROOT / "deploy" / "install-packages", tmp_path)
    (tmp_path / "packages").mkdir()
    (tmp_path / "packages" / "some.txt").write_text(
        "# a comment\n"
        "bash\n"
        "found-by-command command:sh\n"
        f"found-by-second-file file:{tmp_path}/absent file:{tmp_path}\n"
        "absent-package\n"
        "absent-library module:absent-library\n")

    result = run(script, "--check", "some", expect=1)
    assert result.stderr.splitlines()[0].endswith(": absent-library absent-package")


@pytest.mark.parametrize("path, include, complaint", [
    ("gateway/a.c", '"common/stripe/writer.h"', None),
    ("common/codec/a.c", '"common/base/util.h"', None),
    ("common/base/a.c", '"common/codec/codec.h"', "common/base/ may not include"),
    ("storaged/a.c", "<common/catalog/engine/db.h>", "storaged/ may not include"),
    ("repaird/a.c", '"gateway/gateway.h"', "repaird/ may not include"),
    ("gateway/a.c", '"gateway/../storaged/disk.h"', "from the root"),
    ("common/codec/a.c", "<event2/event.h>", "no event loop"),
    ("common/codec/a.c", '"common/base/timer.h"', "common/base/timer.h -> event2/event.h"),
    ("elsewhere/a.c", "<stdio.h>", "no place among the layers"),
    ("repaird/elsewhere/a.c", "<stdio.h>", "no place among the layers"),
    ("repaird/repair/a.c", '"repaird/runtime/job.h"', None),
    ("repaird/runtime/a.c", '"repaird/repair/plan.h"', "repaird/runtime/ lies below"),
    ("common/catalog/data/a.c", '"common/catalog/data/b.h"', "a cycle of includes"),
])
def test_includes_point_down(tmp_path, path, include, complaint):
    files = {path: include, "common/base/timer.h": "<event2/event.h>",
             "common/catalog/data/b.c": '"common/catalog/data/a.h"'}
    for name, included in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#include {included}\n")

    program = "import includes, sys; print(*includes.complaints(sys.argv[1]))"
    found = run(sys.executable, "-B", "-c", program, path, cwd=tmp_path,
                env={"PYTHONPATH": str(ROOT / "mk")}).stdout.strip()
    assert complaint in found if complaint else not found


@pytest.mark.parametrize("spare, main, status", [("true", "true", 0), ("exit 3", "true", 3),
                                                 ("sleep 600", "false", 1)])
def test_work_in_spare_time_can_fail_the_run(spare, main, status):
    result = subprocess.run([ROOT / "mk/meanwhile", spare, main], timeout=300)
    assert result.returncode == status
