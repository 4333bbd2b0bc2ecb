"""Compiles a block or a netlist with Verilator, and runs the bench in bench/ on it."""

import os
import pathlib
import re
import sys

from designs import ROOT, SOURCES
from products import BUILD, attempt, product, run

SEED = int(os.environ.get("SEED", "1"))
WRAPPER = ROOT / "tests/rtl/bench/model.cpp"


def verilator_arguments(top, parameters, sources):
    return ["--top-module", top, *(f"-G{name}={value}" for name, value in parameters.items()),
            *sources]


def translate(folder, arguments):
    """Writes the C++ of a block, and the list of its ports that the wrapper includes."""
    run("verilator", "--cc", "--prefix", "Vblock", "--Mdir", folder, "--x-assign", "unique",
        "--x-initial", "unique", "--output-split-cfuncs", "500", *arguments)
    ports = re.findall(r"VL_(?:IN|OUT)\w*\(&(\w+),(\d+),0", (folder / "Vblock.h").read_text())
    (folder / "ports.inc").write_text("".join(f"PORT({name}, {int(top) + 1})\n"
                                              for name, top in ports))


def compile_model(name, top, parameters, sources, flags):
    def make(folder):
        translate(folder, [*flags, *verilator_arguments(top, parameters, sources)])
        parts = [*sorted(folder.glob("*.cpp")), WRAPPER]
        (folder / "whole.cc").write_text("".join(f'#include "{part}"\n' for part in parts))
        run(*(BUILD / "flags").read_text().split(), "-include", "runtime.h", "-I", folder,
            "-shared", "-o", folder / "model.so", folder / "whole.cc", BUILD / "runtime.so")

    inputs = [*sources, __file__, WRAPPER, WRAPPER.with_suffix(".h"), BUILD / "runtime.so"]
    return product(f"models/{name}", inputs, (top, parameters, flags), make) / "model.so"


def model_of(design):
    """Any warning of -Wall fails it, so every set of parameters that is tested is linted too."""
    return compile_model(design.name, design.top, design.parameters, SOURCES, ["-Wall"])


def bench(test, model, **options):
    """The finished process. Its status is 1 if the block was wrong."""
    return attempt(BUILD / "bench", test, model,
                   *(f"{name}={value}" for name, value in {"seed": SEED, **options}.items()))


def check(design, model=None, test=None, **options):
    """Runs the design's test, which must pass, and returns what it printed."""
    result = bench(test or design.top, model or model_of(design), **{**design.options, **options})
    assert result.returncode == 0, f"{' '.join(result.args)}\n{result.stdout}"
    print(f"{design}: {result.stdout}", end="")
    return result.stdout


if __name__ == "__main__":
    translate(pathlib.Path(sys.argv[1]), verilator_arguments("skid_buffer", {}, SOURCES))
