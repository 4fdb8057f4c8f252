"""The manual's tables of other codes' parameters, against those codes' own equations."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import gamma
from truth import ROOT, invert, layered, ode, talbot

from tldg_petsc import solve

LOSS = 0.7  # stands for transport: the operator is this multiple of the mobile zone's


def from_rows(section, *beginnings):
    """Return the options in the last column of those rows of a section that begin in these ways."""
    text = (ROOT / "docs" / "other-codes.md").read_text().partition(f"## {section}")[2]
    rows = [next(line for line in text.splitlines() if line.startswith(f"| {words}")) for words in beginnings]
    pairs = [pair for row in rows for pair in re.findall(r"`-tldg_(\w+) (\S+)`", row.split("|")[-2])]
    return {"lambda_" if name == "lambda" else name: value for name, value in pairs}


def ours(source, **theirs):
    """Solve one of the models in the literature, in a batch."""
    options = from_rows("Models in the literature", source)
    result = solve(model="mobile_immobile", constants=theirs, **options, **ode(LOSS, initial=1, times=[2]))
    return result.series["mass"][-1]


def column(theirs, **options):
    """Return the series of a column of unit length, which has a probe at 0.6."""
    return solve(constants=vars(theirs), **options, cells=8, degree=6, probes=0.6, times=[2], space_check="none").series


def at_the_probe(a, q, sink, inlet, gain=lambda s: 0):
    """Invert the solution of a C'' - q C' = sink C - gain, whose value at the inlet is given, at t = 2."""

    def transform(s):
        uniform = gain(s) / sink(s)
        return uniform + (inlet(s, uniform) - uniform) * layered(s, [0, 1], [(a, q, sink)], 0.6)

    return pytest.approx(talbot(transform, 2), rel=1e-5)


def two_zones(matrix):
    return (expm(2 * np.array(matrix)) @ np.eye(len(matrix))[0])[0]


@pytest.mark.parametrize("kb", [0, 0.8])
def test_otis(kb, sound):
    p = SimpleNamespace(A=0.4, As=0.9, D=0.1, Q=0.3, k=1.3, r=0.2, rs=0.5, ks=0.3, Sb=2, C0=3, kb=kb, rho=4, Kd=0.5)
    rows = ["The channel", "The storage zone", "Decay", "The ends", *["Sorption on the bed"] * bool(kb)]
    exchange = p.k * p.A / p.As

    def of_zone(s):
        return 1 / (s + exchange + p.rs + p.ks)

    def sink(s):
        return s + p.k * (1 - exchange * of_zone(s)) + p.r + p.rho * kb * p.Kd * (1 - kb / (s + kb))

    expected = at_the_probe(p.D, p.Q / p.A, sink, lambda s, _: p.C0 / s, lambda s: p.k * of_zone(s) * p.ks * p.Sb / s)
    assert column(p, **from_rows("OTIS", *rows))["c_probes" if kb else "probes"][-1, 0] == expected


def third_type(p, sink):
    """Return the function that gives C at an inlet at which v C - D C' = v C0."""

    def inlet(s, uniform):
        rates = (p.v + np.array([-1, 1]) * np.sqrt(p.v**2 + 4 * p.D * sink(s))) / (2 * p.D)
        weights = np.array([rates[1], -rates[0] * np.exp(rates[0] - rates[1])])
        return uniform + p.v * (p.C0 / s - uniform) / (p.v - p.D * (weights @ rates) / weights.sum())

    return inlet


def test_cxtfit_at_equilibrium(sound):
    p = SimpleNamespace(v=0.8, D=0.1, C0=3, R=2.5, mu=0.3, g=0.4)

    def sink(s):
        return p.R * s + p.mu

    expected = at_the_probe(p.D, p.v, sink, third_type(p, sink), lambda s: p.g / s)
    assert column(p, **from_rows("CXTFIT", "Either", "Equilibrium"))["probes"][-1, 0] == expected


def test_cxtfit_out_of_equilibrium(both_ways, sound):
    p = SimpleNamespace(v=0.8, D=0.1, C0=3, R=2.5, b=0.6, omega=1.2, L=2, mu1=0.3, mu2=0.7, g1=0.4, g2=0.9)
    scale = p.v / p.L

    def of_zone(s):
        return 1 / ((1 - p.b) * p.R * s / scale + p.omega + p.mu2)

    def sink(s):
        return p.b * p.R * s + scale * (p.omega * (1 - p.omega * of_zone(s)) + p.mu1)

    def gain(s):
        return scale * (p.g1 + p.omega * of_zone(s) * p.g2) / s

    series = column(p, **from_rows("CXTFIT", "Either", "Nonequilibrium", "Its decay"))
    assert series["probes"][-1, 0] == at_the_probe(p.D, p.v, sink, third_type(p, sink), gain)


MODFLOW = {"q": 0.2, "porosity": 0.3, "bulk_density": 1.6, "distcoef": 0.2, "decay": 0.1, "decay_sorbed": 0.4}
MODFLOW |= {"volfrac": 0.25, "porosity_im": 0.4, "bulk_density_im": 1.2, "distcoef_im": 0.5, "zetaim": 0.3}
MODFLOW |= {"decay_im": 0.6, "decay_sorbed_im": 0.2, "diffc": 0.02, "alh": 0.1, "H": 0.25 * (0.4 + 1.2 * 0.5)}


def test_modflow(sound):
    p = SimpleNamespace(**MODFLOW)
    water, solid = (1 - p.volfrac) * np.array([p.porosity, p.bulk_density * p.distcoef])
    water_im, solid_im = p.volfrac * np.array([p.porosity_im, p.bulk_density_im * p.distcoef_im])

    def sink(s):
        of_zone = water_im * (s + p.decay_im) + solid_im * (s + p.decay_sorbed_im)
        return water * (s + p.decay) + solid * (s + p.decay_sorbed) + p.zetaim * of_zone / (p.zetaim + of_zone)

    rows = ["The flow", "MST: porosity", "MST: linear", "MST: first", "DSP: diffc", "IST, with", "IST: first"]
    series = column(p, **from_rows("MODFLOW 6", *rows), bc_xmin="dirichlet", bc_xmin_value=1, bc_xmax="neumann")
    assert series["probes"][-1, 0] == at_the_probe(water * p.diffc + p.alh * p.q, p.q, sink, lambda s, _: 1 / s)


@pytest.mark.parametrize(("row", "sorbed"), [("Freundlich", 0.2 * 3**0.7), ("Langmuir", 0.2 * 0.7 * 3 / (1 + 0.2 * 3))])
def test_modflows_isotherms(row, sorbed):
    options = from_rows("MODFLOW 6", "MST: porosity", f"MST: {row}")
    series = solve(constants=MODFLOW | {"sp2": 0.7}, **options, **ode(0), alpha=1, initial=3, final_time=1).series
    assert series["mass"][-1] == pytest.approx(0.75 * (0.3 * 3 + 1.6 * sorbed))


def test_two_regions(both_ways):
    mobile = 0.25
    immobile = 0.1
    k = 0.3
    expected = two_zones([[-LOSS - k / mobile, k / mobile], [k / immobile, -k / immobile]])
    assert ours("Two regions", theta_m=mobile, theta_im=immobile, k=k) == pytest.approx(expected, rel=1e-5)


def test_multi_rate(both_ways):
    a1 = 0.5
    a2 = 7
    b1 = 2
    b2 = 0.3
    expected = two_zones([[-LOSS - a1 * b1 - a2 * b2, a1 * b1, a2 * b2], [a1, -a1, 0], [a2, 0, -a2]])
    assert ours("Multi-rate", a1=a1, a2=a2, b1=b1, b2=b2) == pytest.approx(expected, rel=1e-5)


def with_memory_function(transform):
    """For C' + (g * C)' = -LOSS C."""
    return invert(lambda s: 1 / (s + s * transform(s) + LOSS), 2)


def test_fractional(both_ways):
    expected = with_memory_function(lambda s: 1.5 * s ** (0.3 - 1))  # of b t^-g / gamma(1 - g)
    assert ours("Fractional", b=1.5, g=0.3) == pytest.approx(expected, rel=1e-5)


def test_tempered(both_ways):
    b = 1.5
    g = 0.3
    rate = 0.8
    # The memory function, on a grid, and the equation integrated once, by the product rectangle rule.
    times = np.linspace(0, 2, 2001)

    def tail(t, power):
        return quad(lambda tau: np.exp(-rate * tau) * tau ** (power - g - 1), t, np.inf)[0]

    whole = rate ** (g - 1) * gamma(1 - g)
    integrals = b * g / gamma(1 - g) * np.array([0, *(t * tail(t, 0) + whole - tail(t, 1) for t in times[1:])])
    weights = np.diff(integrals) + LOSS * times[1]
    u = []
    for n in range(len(weights)):
        u.append((1 - np.dot(weights[n:0:-1], u)) / (1 + weights[0]))
    assert ours("Tempered", b=b, g=g, r=rate) == pytest.approx(u[-1], rel=2e-3)
