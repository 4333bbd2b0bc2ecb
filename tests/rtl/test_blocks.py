"""Each block agrees with its oracle, under random stalls and resets. SEED=N changes the inputs."""

import re

import pytest

import designs
from models import check


def number_before(word, report):
    return int(re.search(rf"(\d+) {word}", report)[1])


@pytest.mark.parametrize("design", designs.DEFAULTS, ids=str)
def test_a_block_agrees_with_its_oracle(design):
    assert number_before("resets", check(design)) > 5


def test_a_shortened_code_meets_every_outcome():
    report = check(designs.SHORT_RS_DECODER)
    for outcome in ("clean", "corrected", "miscorrected", "flagged"):
        assert number_before(outcome, report) > 0


@pytest.mark.long
@pytest.mark.parametrize("design", designs.OTHERS, ids=str)
def test_other_parameters_agree_too(design):
    check(design, count=4 * design.options["count"])


@pytest.mark.long
@pytest.mark.parametrize("design", [designs.RS_DECODER, designs.RS_ENCODER,
                                    designs.SHORT_RS_DECODER], ids=str)
def test_a_hundred_thousand_words(design):
    assert number_before("words", check(design, count=100_000)) >= 100_000


@pytest.mark.long
def test_one_engine_serves_every_layout_at_every_width():
    assert number_before("layouts", check(designs.ENGINE, test="every_layout")) > 496  # rs alone
