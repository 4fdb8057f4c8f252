"""Problems that are hard for cells, each with an independent solution, and the measure of a result's error."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special
from truth import talbot


@dataclass
class Known:
    """Options without cells. u(points, t) is the solution, and each series is a function of t."""

    options: dict
    u: object
    series: dict = field(default_factory=dict)
    background: float = 0.0
    pole: tuple = ()  # The norm leaves out a ball round this point, whose radius comes last.


def inverted(transform):
    return lambda *arguments: talbot(lambda s: transform(*arguments[:-1], s), arguments[-1])


def wall(alpha=0.5, kappa=1.0, reaction=0.0, length=1.0, background=0.0, mirrored=False, **options):
    """A wall of a slab is suddenly raised by 1, and the other is closed."""

    def root(s):
        return np.sqrt((s**alpha + reaction) / kappa)

    def rise(x, s):
        x = length - x if mirrored else x
        q = root(s)
        return (np.exp(-q * x) + np.exp(-q * (2 * length - x))) / (1 + np.exp(-2 * q * length)) / s

    face = "xmax" if mirrored else "xmin"
    options |= {"alpha": alpha, "kappa": kappa, "reaction": reaction, "domain": (0, length), "initial": background}
    options |= {"bc": "neumann", f"bc_{face}": "dirichlet", f"bc_{face}_value": background + 1}
    series = {
        f"flux_{face}": inverted(lambda s: -kappa * root(s) * np.tanh(root(s) * length) / s),
        "mass": lambda t: background * length + talbot(lambda s: np.tanh(root(s) * length) / root(s) / s, t),
    }
    return Known(options, lambda x, t: background + inverted(rise)(x, t), series, background)


def release(alpha=0.5, kappa=1.0, at=0.43, **options):
    """A unit mass is released in the unit interval, between absorbing walls."""

    def green(x, s):
        q = np.sqrt(s**alpha / kappa)
        low = np.minimum(x, at)
        high = np.maximum(x, at)
        walls = np.expm1(-2 * q * low) * np.expm1(-2 * q * (1 - high)) / -np.expm1(-2 * q)
        return s ** (alpha - 1) * np.exp(-q * (high - low)) * walls / (2 * kappa * q)

    def outflow(s):
        q = np.sqrt(s**alpha / kappa)
        return s ** (alpha - 1) * np.exp(-q * at) * np.expm1(-2 * q * (1 - at)) / np.expm1(-2 * q)

    options |= {"alpha": alpha, "kappa": kappa, "initial_point": at, "bc": "dirichlet"}
    return Known(options, inverted(green), {"flux_xmin": inverted(outflow)})


def well(alpha=0.8, radius=0.05, **options):
    """A well of a small radius is held at 1, in a field so wide that its edge is never reached."""

    def rise(r, s):
        q = np.sqrt(s**alpha)
        return special.kve(0, q * r) / special.kve(0, q * radius) * np.exp(-q * (r - radius)) / s

    def outflow(s):
        z = np.sqrt(s**alpha) * radius
        return -2 * np.pi * z * special.kve(1, z) / special.kve(0, z) / s

    options |= {"alpha": alpha, "coordinates": "cylindrical", "domain": (radius, 500)}
    options |= {"bc": "dirichlet", "bc_xmin_value": 1}
    return Known(options, inverted(rise), {"flux_xmin": inverted(outflow)})


def theis(**options):
    """Theis's line source, in metres and seconds."""
    options |= {"alpha": 1, "kappa": 10, "coordinates": "cylindrical", "domain": (0, 20000), "bc_xmax": "dirichlet"}
    options |= {"source_point": 0, "source_rate": 100, "final_time": 86400, "probes": [1, 30]}
    return Known(
        options,
        lambda r, t: 100 / (40 * np.pi) * special.exp1(r**2 / (40 * t)),
        {"mass": lambda t: 100 * t},
        pole=(0, 1),
    )


def pulse(peclet=1e4, **options):
    """A brief pulse enters a column through its inlet. This is Ogata and Banks's solution, twice."""
    kappa = 1 / peclet

    def step(x, t):
        if t <= 0:
            return np.zeros_like(x)
        ahead = (x - t) / np.sqrt(4 * kappa * t)
        behind = (x + t) / np.sqrt(4 * kappa * t)
        return (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(behind)) / 2

    options |= {"alpha": 1, "kappa": kappa, "velocity_x": 1, "bc_xmin": "dirichlet", "bc_xmin_value": "t < 0.013"}
    options |= {"bc_xmax": "neumann", "final_time": 0.8, "probes": [0.52]}
    return Known(options, lambda x, t: step(x, t) - step(x, t - 0.013))


def fisher(width=0.002, **options):
    """Ablowitz and Zeppetella's front of Fisher's equation."""
    options |= {"alpha": 1, "kappa": width**2 / 6, "source": "u*(1 - u)", "bc": "neumann", "final_time": 60}
    options |= {"initial": f"1/(1 + exp((x - 0.3)/{width}))^2", "probes": [0.35]}
    return Known(options, lambda x, t: special.expit(5 * t / 6 - (x - 0.3) / width) ** 2)


def burgers(kappa=1e-3, **options):
    """A viscous shock of Burgers's equation."""
    options |= {"alpha": 1, "kappa": kappa, "velocity_x": "u/2", "bc": "dirichlet", "bc_xmin_value": 1}
    options |= {"initial": f"1/(1 + exp((x - 0.3)/{2 * kappa}))", "final_time": 0.2, "probes": [0.35]}
    return Known(options, lambda x, t: special.expit((0.3 + t / 2 - x) / (2 * kappa)), {"mass": lambda t: 0.3 + t / 2})


def barenblatt(**options):
    """A front of the porous medium equation, at which the solution has a kink."""
    options |= {"alpha": 1, "kappa": "2*u", "domain": (0, 4), "bc": "flux", "initial": "max(0.25 - x^2/12, 0)"}
    options |= {"final_time": 2, "probes": [1, 2]}
    return Known(options, lambda x, t: np.maximum(0.25 - x**2 / (12 * (1 + t) ** (2 / 3)), 0) / (1 + t) ** (1 / 3))


def skin(thickness=1e-5, kappa=1e-5, at=0.37, alpha=0.6, **options):
    """A slab is filled from one wall, through a thin layer of low diffusivity. The other wall absorbs."""
    layers = [(0, at, 1.0), (at, at + thickness, kappa), (at + thickness, 1, 1.0)]

    def sweep(s):
        """Return the admittance, which is the flux over u, at the start of each layer, and each layer's profile."""
        admittance = 1e300
        profiles = []
        for start, end, own in reversed(layers):
            q = np.sqrt(s**alpha / own)
            reflection = (own * q / admittance - 1) / (own * q / admittance + 1)
            echo = reflection * np.exp(-2 * q * (end - start))
            admittance = own * q * (1 - echo) / (1 + echo)
            profiles.insert(0, (q, reflection, echo))
        return admittance, profiles

    def rise(x, s):
        values = np.ones(np.shape(x), complex) / s
        for (start, end, _), (q, reflection, echo) in zip(layers, sweep(s)[1]):
            depth = np.clip(x, start, end) - start
            values *= (np.exp(-q * depth) + reflection * np.exp(-q * (2 * (end - start) - depth))) / (1 + echo)
        return values

    options |= {"alpha": alpha, "kappa": f"where({at} < x < {at + thickness}, {kappa}, 1)", "bc": "dirichlet"}
    options |= {"bc_xmin_value": 1, "final_time": 1, "probes": [0.3, 0.6]}
    return Known(options, inverted(rise), {"flux_xmin": inverted(lambda s: -sweep(s)[0] / s)})


def quenched_square(kappa=1e-3, **options):
    """A square starts at 1 between absorbing walls. Its solution is the product of two slabs'."""
    slab = wall(alpha=1, kappa=kappa, length=0.5)

    def side(x, t):
        return 1 - slab.u(np.minimum(x, 1 - x), t)

    def width(t):
        return 1 - 2 * slab.series["mass"](t)

    options |= {"alpha": 1, "kappa": kappa, "domain": (0, 1, 0, 1), "bc": "dirichlet", "initial": 1, "final_time": 1}
    series = {"mass": lambda t: width(t) ** 2, "flux_ymax": lambda t: -slab.series["flux_xmin"](t) * width(t)}
    return Known(options, lambda p, t: side(p[..., 0], t) * side(p[..., 1], t), series, background=1)


def release_in_a_plane(alpha=0.7, at=(0.3, -0.2), **options):
    """A unit mass is released far from the walls. Under a fractional derivative, u stays infinite there."""

    def green(points, s):
        r = np.linalg.norm(points - at, axis=-1)
        return s ** (alpha - 1) * special.kv(0, np.sqrt(s**alpha) * r) / (2 * np.pi)

    options |= {"alpha": alpha, "domain": (-20, 20, -20, 20), "bc": "neumann", "initial_point": at, "final_time": 1}
    return Known(options, inverted(green), pole=(*at, 0.05))


def quadrature(result):
    """Return Gauss points in each cell of a box, and their weights. Each cell is cut in two, to resolve the truth."""
    nodes, weights = np.polynomial.legendre.leggauss(result.degree + 3)
    points = []
    measures = []
    for edges in result.edges:
        edges = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
        points.append((edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel())
        measures.append(np.outer(np.diff(edges), weights / 2).ravel())
    if result.options.get("tldg_coordinates") == "cylindrical":
        measures[0] = measures[0] * points[0]
    if len(points) == 1:
        return points[0], measures[0]
    return np.stack(np.meshgrid(*points, indexing="ij"), -1).reshape(-1, 2), np.outer(*measures).ravel()


def true_errors(result, known, snapshots=(1, -1)):
    """Return the error of some snapshots relative to their size, and that of each series relative to its range."""
    points, weights = quadrature(result)
    if known.pole:
        weights = weights * (
            np.linalg.norm(points.reshape(len(weights), -1) - known.pole[:-1], axis=1) > known.pole[-1]
        )
    errors = {"u": 0.0}
    for snapshot in snapshots:
        true = known.u(points, result.times[snapshot])
        error = weights @ (result.u(points, snapshot) - true) ** 2 / (weights @ (true - known.background) ** 2)
        errors["u"] = max(errors["u"], np.sqrt(error))
    series = dict(known.series)
    if "probes" in known.options:
        series["probes"] = lambda t: known.u(np.array(known.options["probes"], float), t)
    for name, function in series.items():
        true = np.array([function(t) for t in result.series["time"][1:]])
        # A flux may be infinite at t = 0, and is then measured from zero. Any other series starts from its datum.
        start = (
            0 * true[0] if "flux" in name else true[0] if "initial_point" in known.options else result.series[name][0]
        )
        extent = np.ptp([start, *true], axis=0)
        errors[name] = np.max(np.abs(result.series[name][1:] - true).max(axis=0) / extent)
    return errors
