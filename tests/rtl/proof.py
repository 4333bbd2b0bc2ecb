"""Has Yosys's SAT solver prove hamming_proof.sv."""

from designs import ROOT, SOURCES
from products import attempt, yosys_reading


def prove_hamming(width, sources=SOURCES):
    """The finished process. The errors come in the second clock, and the answer in the third."""
    bits = width.bit_length() + 1
    return attempt("yosys", "-p", "; ".join([
        yosys_reading("hamming_proof", {"WIDTH": width},
                      [*(source for source in sources if "hamming" in source.name),
                       ROOT / "tests/rtl/hamming_proof.sv"]),
        "prep -flatten",
        *(f"sat -verify -seq 2 -prove-skip 1 -prove linear[{bit}] 1" for bit in range(bits)),
        f"sat -verify -seq 3 -prove-skip 2 -set-at 2 linear {2 ** bits - 1} -prove-asserts",
    ]))
