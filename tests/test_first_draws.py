"""A seed's first draws. A run can be repeated or resumed only while they stay the same."""

import numpy as np
import pytest
import scors_rs as sr

ROWS = {
    "replacement": [2, 4, 4, 4, 3, 1, 0, 0, 6, 5, 0, 8],
    "shuffled": [7, 4, 8, 0, 9, 1, 6, 3, 2, 5, 7, 1],
}
COORDINATES = [
    ("uniform", [3, 2, 0, 1, 3, 0, 2, 2, 1, 3, 1, 1]),
    ([0.1, 0.2, 0.3, 0.4], [3, 3, 3, 2, 3, 1, 3, 2, 0, 3, 2, 0]),
]
DIRECTIONS = {
    "gaussian": [[0.890642059358, 0.180085039078], [-0.912929310521, -0.012354495361]],
    "spherical": [[1.386161779837, 0.280277576909], [-1.414084082855, -0.019136525732]],
}
UNIFORMS = {
    0: [0.2670760833633763, 0.8787197281898214, 0.35002895774337006],
    7: [0.18541501622280776, 0.830722526800883, 0.35268131617489085],
    2**64 - 1: [0.8201504286117703, 0.29376309739666806, 0.5019417970380626],
}


@pytest.mark.parametrize("order", ROWS)
def test_rows(order):
    assert sr.draw_rows(10, 12, order=order, seed=7).tolist() == ROWS[order]


@pytest.mark.parametrize(("direction", "expected"), COORDINATES)
def test_coordinates(direction, expected):
    assert sr.draw_directions(4, 12, direction=direction, seed=7).argmax(1).tolist() == expected


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_directions(direction):
    found = sr.draw_directions(2, 2, direction=direction, seed=7)
    np.testing.assert_allclose(found, DIRECTIONS[direction], rtol=0, atol=1e-11)


@pytest.mark.parametrize("seed", UNIFORMS)
def test_uniforms(seed):
    assert sr.draw_uniforms(3, seed=seed).tolist() == UNIFORMS[seed]
