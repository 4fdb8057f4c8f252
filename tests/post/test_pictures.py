import numpy as np
import pytest
from PIL import Image
from truth import OPTIONS

from tldg_petsc import solve
from tldg_petsc.cli import main
from tldg_petsc.post import plots
from tldg_petsc.post.view import View

SHORT = {"alpha": 0.5, "final_time": 0.1, "steps": 8, "snapshots": 4}


def coloured(figure):
    return [axes.collections[0] for axes in figure.axes if axes.get_title()]


@pytest.mark.parametrize(("offset", "colours"), [(2, "viridis"), (0.3, "RdBu_r")])
def test_panels_share_a_scale_that_diverges_with_the_sign(offset, colours):
    result = solve(**SHORT, cells=[6, 4], kappa=0.01, initial=f"{offset} + sin(2*pi*x)")
    panels = coloured(plots.fields([result], View([""])))
    ((low, high),) = {panel.get_clim() for panel in panels}
    assert len(panels) == 4 and {panel.cmap.name for panel in panels} == {colours}
    assert high == max(panel.get_array().max() for panel in panels) and (low == -high) == (offset < 1)


def test_slices_lie_where_they_are_asked_for():
    result = solve(**SHORT, cells=[2, 2, 2], bc="flux", initial="x + 10*z")
    (across_z, across_x) = coloured(plots.fields([result], View([""], times=[0], slices=[(2, 0.3), (0, 0.8)])))
    assert (across_z.get_array().mean(), across_x.get_array().mean()) == pytest.approx((3.5, 5.8))


def test_a_spike_at_the_start_does_not_set_the_scale():
    result = solve(**SHORT, cells=100, initial_point=0.5, bc="flux")
    (drawn,) = coloured(plots.KINDS["spacetime"]([result], View([""])))
    assert drawn.get_clim()[1] == pytest.approx(result.u(0.5, 1).max(), rel=0.02)


def test_an_initial_state_that_rings_is_left_out():
    rough, smooth = (
        solve(options_file=OPTIONS / "gaussian.opts", output=None),
        solve(**SHORT, cells=20, kappa=0.01, initial="2 + sin(2*pi*x)"),
    )
    assert min(line.get_ydata().min() for line in plots.fields([rough], View([""])).axes[0].lines) > -1e-6
    assert len(plots.fields([smooth], View([""])).axes[0].lines) == len(smooth.times)


def test_dpi_and_formats(tmp_path):
    path = str(solve(**SHORT, cells=4, initial="x", output=tmp_path / "a.h5").path)
    for name, dpi in [("a.png", 50), ("b.png", 100), ("a.pdf", 50), ("a.svg", 50)]:
        assert main(["plot", path, "-o", str(tmp_path / name), "--dpi", str(dpi)]) == 0
    assert np.divide(*(Image.open(tmp_path / name).size for name in ("b.png", "a.png"))) == pytest.approx(2, rel=0.02)
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF") and b"<svg" in (tmp_path / "a.svg").read_bytes()
