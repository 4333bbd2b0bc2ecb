"""Prints each block's size in three families, and its speed on an iCE40, as Markdown tables."""

import argparse
import collections
import json
from concurrent.futures import ThreadPoolExecutor

import designs
from synthesis import place_and_route, synthesise

# The bytes of data in a clock. For Reed-Solomon they include the parity.
BYTES_A_CLOCK = {"crc_unit": 4, "hamming_encoder": 4, "hamming_decoder": 4, "rs_encoder": 1,
                 "rs_decoder": 1, "stripe_engine": 8}
ROUTED = list(reversed(designs.DEFAULTS))
MAPPED = [*ROUTED, designs.FULL_RATE_ENGINE]  # which is too large for any iCE40


def cells_of(design, family, file="netlist.json"):
    netlist = json.loads((synthesise(design, family) / file).read_text())
    return list(netlist["modules"][design.top]["cells"].values())


def count(cells, *kinds):
    """How many cells' types start with each kind. No cell may go uncounted."""
    types = collections.Counter(cell["type"] for cell in cells)
    others = [name for name in types if not name.startswith(kinds)]
    assert not others, f"unexpected cells: {others}"
    return [sum(number for name, number in types.items() if name.startswith(kind))
            for kind in kinds]


def ice40_row(design):
    luts, flip_flops, rams, _ = count(cells_of(design, "ice40"), "SB_LUT4", "SB_DFF", "SB_RAM",
                                      "SB_CARRY")
    logic_cells, mhz = place_and_route(design)
    return luts, flip_flops, rams, logic_cells, round(mhz), round(mhz) * BYTES_A_CLOCK[design.top]


def ecp5_row(design):
    luts, carries, flip_flops, lut_rams, *rams = count(
        cells_of(design, "ecp5"), "LUT4", "CCU2C", "TRELLIS_FF", "TRELLIS_DPR16X4", "DP16KD",
        "PDPW16KD")
    return luts + 2 * carries, flip_flops, lut_rams, sum(rams)


def cycloneiv_row(design):
    """A logic element is a LUT and the flip-flop that it feeds. Any other flip-flop takes one."""
    cells = cells_of(design, "cycloneiv")
    luts, inverters, flip_flops, _ = count(cells, "cycloneiv_lcell_comb", "$not", "dffeas",
                                           f"{design.top}_memories")

    def nets(port):
        return {cell["connections"][port][0] for cell in cells if port in cell["connections"]}

    paired = len(nets("combout") & nets("d"))
    memories = [cell["parameters"] for cell in cells_of(design, "cycloneiv", "coarse.json")
                if cell["type"] == "$mem_v2"]
    bits = sum(int(memory["WIDTH"], 2) * int(memory["SIZE"], 2) for memory in memories)
    return luts + inverters, flip_flops, bits, luts + inverters + flip_flops - paired


TABLES = [
    ("iCE40 HX8K", ["LUT4s", "flip-flops", "4-kbit RAMs", "logic cells", "MHz", "MB/s"], ice40_row,
     ROUTED),
    ("ECP5", ["LUT4s", "flip-flops", "16x4 LUT RAMs", "18-kbit RAMs"], ecp5_row, MAPPED),
    ("Cyclone IV", ["LUT4s", "flip-flops", "RAM bits", "logic elements"], cycloneiv_row, MAPPED),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    with ThreadPoolExecutor(parser.parse_args().jobs) as pool:
        for family, headings, measure, measured in TABLES:
            print(f"| {family} | {' | '.join(headings)} |\n|---|{'--:|' * len(headings)}")
            for design, row in zip(measured, pool.map(measure, measured)):
                print(f"| {design} | {' | '.join(f'{each:,}' for each in row)} |", flush=True)
            print()


if __name__ == "__main__":
    main()
