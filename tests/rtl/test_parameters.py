"""Unsupported parameters stop elaboration with a message, in both tools."""

import pytest

from designs import SOURCES
from products import attempt, yosys_reading
from models import verilator_arguments

CODE = "N must be at most 255, K at least 1, and N - K from 2 to 64"

REFUSED = [
    *(("crc_unit", {"WIDTH": width, "POLYNOMIAL": "64'h3"}, "WIDTH must be from 8 to 64")
      for width in (0, 7, 65)),
    ("crc_unit", {"POLYNOMIAL": "64'h82f63b78"}, "POLYNOMIAL must be odd"),
    ("crc_unit", {"WIDTH": 16}, "POLYNOMIAL, INITIAL and FINAL_XOR must fit in WIDTH bits"),
    *((f"hamming_{side}", {"WIDTH": width}, "WIDTH must be 8, 16, 32 or 64")
      for side in ("encoder", "decoder") for width in (0, 1, 24, 128)),
    *((f"rs_{side}", parameters, message) for side in ("encoder", "decoder")
      for parameters, message in [
          ({"N": 256}, CODE), ({"N": 0}, CODE), ({"K": 254}, CODE), ({"K": 255}, CODE),
          ({"N": 204}, CODE), ({"K": 190}, CODE), ({"N": 16, "K": 0}, CODE),
          ({"FIRST_ROOT": 255}, "FIRST_ROOT must be from 0 to 254")]),
    *(("stripe_engine", {"BYTES": size}, "BYTES must be 8, 16, 32 or 64")
      for size in (0, 4, 12, 128)),
    *(("stripe_engine", {"ROWS": rows}, "ROWS must be 1, 2, 4, 8, 16 or 32")
      for rows in (0, 3, 64)),
]
FIRST_OF_EACH_BLOCK = list({case[0]: case for case in reversed(REFUSED)}.values())

TOOLS = {
    "verilator": lambda top, parameters: [
        "verilator", "--lint-only", *verilator_arguments(top, parameters, SOURCES)],
    "yosys": lambda top, parameters: ["yosys", "-q", "-p", yosys_reading(top, parameters, SOURCES)],
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("top, parameters, message", [
    pytest.param(*case, id=f"{case[0]}-{case[1]}",
                 marks=() if case in FIRST_OF_EACH_BLOCK else pytest.mark.long)
    for case in REFUSED])
def test_elaboration_stops_with_a_message(tool, top, parameters, message):
    result = attempt(*TOOLS[tool](top, parameters))
    assert result.returncode != 0
    # Verilator also quotes lines of source, which is not the same as giving the message.
    assert any(f"{top}: {message}" in line and "$error" not in line
               for line in result.stdout.splitlines()), result.stdout[:2000]
