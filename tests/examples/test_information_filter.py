import matplotlib.figure
import pytest

from examples.papers import information_filter


@pytest.mark.parametrize("number", information_filter.SECTIONS)
def test_the_claim_holds_in_the_short_version(number):
    figure = matplotlib.figure.Figure()
    text, held = information_filter.SECTIONS[number][0](True, figure)
    assert held, text
    assert figure.axes
