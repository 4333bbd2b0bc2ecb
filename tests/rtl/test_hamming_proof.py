"""For every data word, the Hamming blocks correct every one error and report every two."""

import pytest

from proof import prove_hamming


@pytest.mark.parametrize("width", [8, 16, 32, 64])
def test_the_code_is_proven(width):
    result = prove_hamming(width)
    assert result.returncode == 0, result.stdout[-3000:]
    assert result.stdout.count("Import proof for assert") == 3
