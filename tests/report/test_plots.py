from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from mixedac_pl.estimates import Diagnostics
from mixedac_pl.evaluation import evaluate
from mixedac_pl.report import plots
from tests.samples import MeanOnly, Myopic, shop


@pytest.fixture(scope="module")
def result():
    return evaluate(shop(), 0, method=Myopic())


def test_the_value_plot_draws_the_three_intervals(result):
    figure = plots.plot_value(result)
    drawn = [tuple(line.get_xdata()) for axis in figure.axes for line in axis.lines]
    assert isinstance(figure, Figure)
    assert {result.interval, result.logger.interval, result.difference.interval} <= set(drawn)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_every_ratio_falls_in_the_bar_that_names_it(result):
    ratio = torch.tensor([0, 0, 1e-9, 1, 1, 1, 2, 1e6], dtype=torch.float64)
    (axis,) = plots.plot_ratios(replace(result, diagnostics=Diagnostics(ratio=ratio))).axes
    bars = {
        tick.get_text(): 8 * bar.get_width() for tick, bar in zip(axis.get_yticklabels(), axis.patches, strict=True)
    }
    filled = {name: count for name, count in bars.items() if count}
    assert filled == {"0": 2, "0 to 0.1": 1, "0.9 to 1.1": 3, "1.1 to 2": 1, "over 20": 1}


def test_gains_and_losses_differ_in_shape_as_well_as_color(result):
    up, down = (marks for marks in plots.plot_gains(result).axes[0].collections if hasattr(marks, "get_sizes"))
    assert up.get_offsets()[:, 1].min() > 0 > down.get_offsets()[:, 1].max()
    assert not np.array_equal(up.get_paths()[0].vertices, down.get_paths()[0].vertices)


def test_the_candidates_in_use_stand_first_in_their_family_whatever_their_scores(result):
    rows = [
        {"family": family, "value": value, "score": score, "weight": weight}
        for family, value, score, weight in [
            *[("state", 1.0, 0.1, 0), ("state", 2.0, 0.3, 0.2), ("state", 3.0, 0.2, 0)],
            *[("action", 4.0, 50.0, 0), ("action", 5.0, 90.0, 0.8)],
        ]
    ]
    axes = plots.plot_candidates(replace(result, diagnostics=Diagnostics(candidates=rows))).axes
    assert [axis.collections[0].get_offsets().tolist() for axis in axes] == [[[2, 1]], [[5, 1]]]
    assert axes[0].lines[1].get_xydata().tolist() == [[1, 2], [3, 3]]
    assert all(axis.yaxis_inverted() for axis in axes)


def test_the_occupancy_plot_sets_the_targets_time_against_the_logs_steps(result):
    occupancy = torch.tensor([-0.2] + [0.0] * 7 + [1.0, 9.0], dtype=torch.float64)
    (axis,) = plots.plot_occupancy(replace(result, diagnostics=Diagnostics(occupancy=occupancy))).axes
    target, log = np.reshape([bar.get_width() for bar in axis.patches], (2, -1))
    np.testing.assert_allclose([target, log], [[0, 0.1, 0, 0.9, 0], [0.8, 0.1, 0, 0.1, 0]])


def test_the_users_matplotlib_settings_are_left_alone(result):
    with matplotlib.rc_context({"font.size": 31}):
        plots.plot_states(result)
        assert matplotlib.rcParams["font.size"] == 31


@pytest.mark.parametrize(
    "name", sorted({name for name in vars(plots) if name.startswith("plot_")} - {"plot_value", "plot_ranking"})
)
def test_a_plot_without_data_says_so(name):
    with pytest.raises(plots.NothingToPlot):
        getattr(plots, name)(evaluate(shop(), 0, method=MeanOnly()))
