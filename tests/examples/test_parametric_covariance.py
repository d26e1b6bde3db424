"""Short, seeded versions of the paper's tables. The exact Kalman value is the oracle."""

import pytest

from examples.papers import parametric_covariance as paper


def test_table_1_ranks_the_estimates_as_the_paper_does():
    table = paper.table_1(100, 2)
    for measure in ("KL", "Bhattacharyya"):
        assert table[measure].sort_values().index.tolist() == ["par", "semi-par", "emp, loc", "emp"]
    assert table.loc["emp", "Frobenius"] == pytest.approx(63.3, rel=0.1)


def test_table_2_and_figure_1():
    accurate, stated = paper.table_2(100, 5, (0.1, 0.5))
    assert stated.loc["Kalman", ["MSPE", "CRPS"]].tolist() == pytest.approx(
        [0.265, 0.205], abs=1e-3
    )
    for name in ("par", "semi-par"):
        assert stated.loc[name].tolist() == pytest.approx(stated.loc["Kalman"].tolist(), rel=0.05)
    assert accurate.loc["emp", "CovPr(80)"] < 15 < 25 < stated.loc["emp", "CovPr(80)"] < 40


def test_table_3():
    table = paper.table_3(2, steps=6)["all cells"]
    assert table.loc["emp", "CovPr(80)"] < table.loc["semi-par", "CovPr(80)"] - 3
    assert table.loc["semi-par", "CRPS"] < table.loc["emp", "CRPS"]
    assert table.loc["semi-par", "CRPS"] == pytest.approx(table.loc["Kalman", "CRPS"], rel=0.15)
