"""What synthesis makes of each block passes the block's short test. `make rtl-synth` runs these."""

import pytest

import designs
from models import check, compile_model
from synthesis import CELL_MODELS, synthesise

pytestmark = pytest.mark.long

# Yosys's models of cells are not written for Verilator's lint.
FLAGS = ["-Wno-fatal", "-Wno-lint", "-Wno-style", "--no-timing", "-DNO_ICE40_DEFAULT_ASSIGNMENTS"]

# Other parameters too, because Yosys works out their constants by itself.
OTHERS = [designs.SHORT_RS_DECODER, designs.reed_solomon("decoder", 17, 1, 254),
          designs.reed_solomon("encoder", 40, 33), designs.FRAGMENT_CRC,
          designs.hamming("decoder", 64), designs.engine(16, 2)]


@pytest.mark.parametrize("design, family", [
    *((design, family) for design in designs.DEFAULTS for family in CELL_MODELS),
    *((design, "ice40") for design in OTHERS)], ids=str)
def test_a_netlist_agrees_with_the_oracle(design, family):
    cells = CELL_MODELS[family]
    sources = [cells, *sorted(synthesise(design, family).glob("*.v"))]
    check(design, compile_model(f"{design}-{family}", design.top, {}, sources,
                                [*FLAGS, f"-I{cells.parent}"]))
