import math

import pytest

from hglm.results import markup


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (251.40510, 6.8, "251.4051"),
        (0.000123456, math.nan, "0.000123"),
        (0.0000123456, math.nan, "1.235e-05"),
        (1234567.891, 0.5, "1.23456789e+06"),
        (math.nan, 1, ""),
    ],
)
def test_a_number_reaches_the_second_figure_of_its_standard_error(value, error, text):
    assert markup.number(value, error) == text


def test_nothing_small_is_written_as_zero():
    assert (markup.p_value(4e-4), markup.statistic(4e-4, 3)) == ("<0.001", "4.0e-04")


def test_wrapping_prefers_spaces_and_counts_wide_characters_twice():
    assert markup.wrap("random effects", 10) == ["random", "effects"]
    assert markup.wrap("患者患者患", 4) == ["患者", "患者", "患"]
