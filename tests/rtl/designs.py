"""The blocks, and the parameters with which they are tested and measured."""

import dataclasses
import pathlib

ROOT = pathlib.Path(__file__).resolve().parents[2]
SOURCES = [ROOT / "rtl" / name for name in (ROOT / "rtl/files.f").read_text().split()]


@dataclasses.dataclass(frozen=True)
class Design:
    name: str
    top: str
    parameters: dict  # only those that differ from the defaults, so that the defaults are tested
    options: dict  # for the bench; `count` is that of a short test

    def __str__(self):
        return self.name


def crc(oracle, **parameters):
    return Design(f"crc-{oracle}", "crc_unit", parameters, {"oracle": oracle, "count": 1000})


def hamming(side, width):
    return Design(f"hamming-{side}-{width}", f"hamming_{side}",
                  {} if width == 32 else {"WIDTH": width}, {"count": 2000})


def reed_solomon(side, n, k, first_root=0):
    code = {"N": n, "K": k, "FIRST_ROOT": first_root}
    return Design(f"rs-{side}-{n}-{k}", f"rs_{side}",
                  {} if (n, k, first_root) == (255, 239, 0) else code,
                  {**code, "count": 60_000 // n})


def engine(beat_bytes, rows):
    return Design(f"engine-{beat_bytes}-bytes-{rows}-rows", "stripe_engine",
                  {} if (beat_bytes, rows) == (8, 4) else {"BYTES": beat_bytes, "ROWS": rows},
                  {"ROWS": rows, "count": 36})


SIDES = ("encoder", "decoder")

CRC = crc("crc32c")
FRAGMENT_CRC = crc("xz", WIDTH=64, POLYNOMIAL="64'h42f0e1eba9ea3693")
HAMMING_ENCODER, HAMMING_DECODER = (hamming(side, 32) for side in SIDES)
RS_ENCODER, RS_DECODER = (reed_solomon(side, 255, 239) for side in SIDES)
# So short that the key equation has no clock to spare, and that words are often miscorrected.
SHORT_RS_DECODER = reed_solomon("decoder", 17, 13, first_root=1)
ENGINE = engine(8, 4)
FULL_RATE_ENGINE = engine(8, 32)

DEFAULTS = [ENGINE, RS_DECODER, RS_ENCODER, CRC, HAMMING_DECODER, HAMMING_ENCODER]

OTHERS = [
    FRAGMENT_CRC,
    crc("zlib", POLYNOMIAL="64'h04c11db7"),
    crc("bzip2", POLYNOMIAL="64'h04c11db7", REFLECTED="1'b0"),
    crc("t10dif", WIDTH=16, POLYNOMIAL="64'h8bb7", REFLECTED="1'b0", INITIAL="64'h1d0f",
        FINAL_XOR="64'h0"),
    crc("from-1", INITIAL="64'h1"),
    *(crc(f"{width}-bit", WIDTH=width, POLYNOMIAL=polynomial, REFLECTED="1'b0", INITIAL="64'h0",
          FINAL_XOR="64'h0") for width, polynomial in [(8, "64'h7"), (21, "64'h102899")]),
    *(hamming(side, width) for width in (8, 16, 64) for side in SIDES),
    reed_solomon("encoder", 17, 13, first_root=1),
    # Well-known codes, then the limits of each parameter, an odd N - K, and a power of two.
    *(reed_solomon(side, *code) for side in SIDES for code in [
        (204, 188), (255, 223, 112), (255, 253), (255, 191, 1), (3, 1), (17, 1, 254), (40, 33),
        (32, 28)]),
    engine(8, 1), engine(16, 2), engine(32, 8), engine(64, 1), engine(8, 16), FULL_RATE_ENGINE,
]
