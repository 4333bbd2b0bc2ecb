"""The short tests catch faults that are planted in copies of the source."""

import pytest

from designs import (CRC, ENGINE, HAMMING_DECODER, HAMMING_ENCODER, RS_DECODER, RS_ENCODER,
                     SHORT_RS_DECODER, SOURCES)
from proof import prove_hamming
from models import bench, compile_model

# name: the design, the module, its right and wrong text, and what the bench must say.
FAULTS = {
    "crc-forgets-initialise-in-a-stall": (
        CRC, "crc_unit", "initialise_now && !advance", "1'b0", "checksum register"),
    "crc-keeps-its-size-over-reset": (CRC, "crc_unit", "size <= 2'd3;", "", "checksum register"),
    "hamming-parity-omits-check-bits": (
        HAMMING_ENCODER, "hamming_encoder", "^{odd, check}", "odd", "is wrong"),
    "hamming-overwrites-a-waiting-word": (
        HAMMING_ENCODER, "hamming_encoder", "if (s_tready) m_tdata", "m_tdata", "while it waited"),
    "hamming-misses-two-errors": (
        HAMMING_DECODER, "hamming_decoder", "syndrome != '0", "syndrome[4:0] != '0", "is wrong"),
    "hamming-withdraws-a-word": (
        HAMMING_DECODER, "hamming_decoder", "(s_tvalid || !s_tready)", "s_tvalid", "fell before"),
    "rs-encoder-keeps-parity-over-reset": (
        RS_ENCODER, "rs_encoder", "rst_n ? (remainder << 8) ^ multiple : '0",
        "(remainder << 8) ^ multiple", "is wrong"),
    "skid-buffer-loses-its-spare": (
        RS_ENCODER, "skid_buffer", "if (s_ready) spare", "spare", "is wrong"),
    "rs-forney-has-the-wrong-power": (
        RS_DECODER, "rs_error_search", "i + FIRST_ROOT + PARITY", "i + FIRST_ROOT", "is wrong"),
    "rs-alters-a-flagged-word": (
        RS_DECODER, "rs_decoder", "failed_1 ? symbol_1 : ", "", "is wrong"),
    "rs-symbols-overrun-their-ram": (
        RS_DECODER, "rs_decoder", "LATENCY = 2 * LENGTH", "LATENCY = LENGTH", "is wrong"),
    "rs-accepts-missing-roots": (
        SHORT_RS_DECODER, "rs_error_search", "roots_3 != errors_3",
        "(roots_3 == '0 && errors_3 != '0)", "is wrong"),
    "rs-accepts-a-long-locator": (
        SHORT_RS_DECODER, "rs_error_search", "too_many_3 || ", "", "is wrong"),
    "engine-takes-a-stale-crc": (
        ENGINE, "stripe_sums", "else if (follows_4) state_3 <= state_4;", "", "is wrong"),
    "engine-repeats-a-block-offset": (
        ENGINE, "stripe_sums", "if (block_full) block <= block + 1'b1;", "", "is wrong"),
    "engine-overtakes-its-sums": (
        ENGINE, "stripe_product", "running && !(pass_ends && leaving != '0)", "running",
        "is wrong"),
    "engine-wastes-a-clock": (
        ENGINE, "stripe_product", "!(pass_ends && leaving != '0)", "leaving == '0", "clocks"),
    "engine-takes-any-position": (
        ENGINE, "stripe_job", "job_tdata[7:5] == 3'd0", "1'b1", "no input asked for"),
}
FIRST_OF_EACH_BLOCK = {fault[0].top: name for name, fault in reversed(FAULTS.items())}.values()


def planted(name, folder):
    _, module, right, wrong, _ = FAULTS[name]
    original = next(source for source in SOURCES if source.stem == module)
    assert original.read_text().count(right) == 1
    copy = folder / original.name
    copy.write_text(original.read_text().replace(right, wrong))
    return [copy if source == original else source for source in SOURCES]


@pytest.mark.parametrize("name", [
    pytest.param(name, marks=() if name in FIRST_OF_EACH_BLOCK else pytest.mark.long)
    for name in FAULTS])
def test_the_bench_catches(name, tmp_path):
    design, *_, complaint = FAULTS[name]
    model = compile_model(name, design.top, design.parameters, planted(name, tmp_path),
                          ["-Wno-lint"])
    result = bench(design.top, model, **design.options)
    assert result.returncode == 1 and complaint in result.stdout, result.stdout


@pytest.mark.long
@pytest.mark.parametrize("name", ["hamming-parity-omits-check-bits", "hamming-misses-two-errors"])
def test_the_proof_catches(name, tmp_path):
    result = prove_hamming(32, planted(name, tmp_path))
    assert result.returncode != 0 and "proof did fail" in result.stdout, result.stdout[-2000:]
