"""What each plot draws, against the closed forms of ferromagnets."""

import functools
import io
import warnings
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import tnexci as tn
from tnexci import plots
from tnexci.spectra.result.solved import SolvedSpectrum

SQUARE = tn.Lattice.named("square")
PATH = SQUARE.path(["G", "X", "M"], 5)
SKEW = tn.Lattice([(1, 0), (3.3, 0.9)])  # far from its shortest basis
BOND = -sum(np.kron(s, s) for s in tn.spin_matrices())
TERMS = {((0, 0), (1, 0)): BOND, ((0, 0), (0, 1)): BOND}
MODELS = {
    "square": tn.models.j1j2(-1),
    "unstable": tn.models.j1j2(1),
    "triangular": tn.models.triangular_j1j2(-1),
    "honeycomb": tn.models.heisenberg_kitaev(-1),
    "skew": tn.Model(TERMS, SKEW),
}
EXPERIMENT = {"length": 4.0, "energy": 10.0, "fwhm": 8.0, "ion": lambda q: np.exp(-q)}


@functools.cache
def solved(name, shape=None, operators=None):
    model = MODELS[name]
    d = 2**model.lattice.spin_count
    env = tn.contract(tn.IPEPS(np.eye(d)[0].reshape(d, 1, 1, 1, 1), lattice=model.lattice), 1)
    momenta = PATH if shape is None else model.lattice.grid(shape)
    with warnings.catch_warnings(action="ignore", category=tn.PhysicsWarning):
        return momenta, [tn.excitations(env, model, k, operators) for k in momenta]


def draw(plot, *arguments, **options):
    return plot(*arguments, **options, ax=Figure().add_subplot())


def without(data, *indices):
    return data[0], [None if i in indices else s for i, s in enumerate(data[1])]


def magnon(k, name="square"):
    a1, a2 = np.array(MODELS[name].lattice.vectors)
    bonds = [a1, a2, a1 - a2] if name == "triangular" else [a1, a2]
    return np.sum(1 - np.cos(k @ np.transpose(bonds)), axis=-1)


def lorentzian(x, eta=0.3):
    return eta / np.pi / (x**2 + eta**2)


def transverse(k, name, omega):
    """S^{+-}(k, ω)."""
    if name != "honeycomb":
        return lorentzian(omega - magnon(k, name))
    bonds = np.array([(np.sqrt(3) / 2, 0.5), (-np.sqrt(3) / 2, 0.5), (0, -1)])
    gamma = np.exp(1j * k @ bonds.T).sum(axis=-1)
    return sum(
        (1 + s * np.cos(np.angle(gamma))) / 2 * lorentzian(omega - (3 - s * abs(gamma)) / 2)
        for s in (1, -1)
    )


def neutron_curve(k, omega, fwhm=8.0):
    """With Q in the plane, one of the two transverse components is seen: g² F² / 4."""
    sigma, q = fwhm / np.sqrt(8 * np.log(2)), np.linalg.norm(k, axis=-1) / 4
    peak = np.exp(-((omega - 10 * magnon(k)) ** 2) / 2 / sigma**2) / np.sqrt(2 * np.pi) / sigma
    return np.where(q > 1e-9, 1, 4 / 3) * np.exp(-2 * q) * peak


def cells(ax):
    """The centre and the value of each. A cell of a grid is symmetric about its momentum."""
    boxes = [path.get_extents() for path in ax.collections[0].get_paths()]
    return np.array([(box.min + box.max) / 2 for box in boxes]), ax.collections[0].get_array()


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def mesh(ax):
    corners = ax.collections[0].get_coordinates()
    x, y = corners[0, :, 0], corners[:, 0, 1]
    return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1])[:, None] / 2, ax.collections[0].get_array()


def test_bands_have_the_magnon_its_errors_and_the_caveat():
    path, spectra = solved("square")
    ax = draw(plots.bands, path, spectra, ["Sx", "Sy"])
    markers, bars = ax.collections
    expected = np.transpose([path.distances, magnon(path.momenta)])
    np.testing.assert_allclose(markers.get_offsets(), expected, atol=1e-8)
    halves = np.diff(np.array(bars.get_segments())[..., 1]) / 2
    np.testing.assert_allclose(halves, [s.numerical_errors for s in spectra], atol=1e-14)
    assert entries(ax)[0] == "weight 0.5"
    assert "leave out the error from finite $D$" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("error", "text"),
    [(1.4e-5, r"$2 \times 10^{-5}$"), (0.1, "$0.1$"), (0.094, "$0.1$"), (np.inf, r"$\infty$")],
)
def test_bands_round_the_largest_error_up_and_give_units(error, text, monkeypatch):
    monkeypatch.setattr(SolvedSpectrum, "numerical_errors", property(lambda _: np.array([error])))
    assert f"up to {text} $J$," in draw(plots.bands, *solved("square")).get_xlabel()
    ax = draw(plots.bands, *solved("square"), neutron=tn.neutron.Experiment(length=4, energy=1))
    ax.figure.draw_without_rendering()
    assert f"up to {text} meV," in ax.get_xlabel()
    assert "mu_B^2" in ax.get_legend().get_title().get_text()


def test_bars_at_corners_are_told_from_the_grid_and_the_frame():
    ax = draw(plots.bands, *solved("square"))
    assert {line.get_linestyle() for line in ax.get_xgridlines()} == {":"}
    assert ax.get_xlim()[0] < 0 < PATH.distances[-1] < ax.get_xlim()[1]


def test_a_window_may_hold_no_pole():
    ax = draw(plots.bands, *solved("square"), window=(7, 8))
    ax.figure.draw_without_rendering()
    assert not len(ax.collections[0].get_offsets())


def test_marker_areas_are_the_weights_of_the_two_honeycomb_magnons():
    env, model = tn.contract(solved("honeycomb", 4)[1][0].state, 1), MODELS["honeycomb"]
    path = model.lattice.path(["G", "M"], 2)
    ax = draw(plots.bands, path, [tn.excitations(env, model, k, "S-") for k in path])
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], [0, 1, 2], atol=1e-8)
    sizes = ax.collections[0].get_sizes()
    np.testing.assert_allclose(sizes / sizes[0], [1, 0.75, 0.25])


@pytest.mark.parametrize(
    ("k", "names", "energies"),
    [
        (None, ["Γ", "X", "M"], [0, 2, 4]),
        ((np.pi / 2, 0), ["(π/2, 0)"], [1]),
        (["-pi,3pi", "x"], ["(-π, 3π)", "X"], [4, 2]),
    ],
)
def test_cuts_are_lorentzians(k, names, energies):
    ax = draw(plots.cuts, *solved("square"), "S-", k=k, eta=0.3)
    assert entries(ax) == names
    for line, energy in zip(ax.lines, energies, strict=True):
        np.testing.assert_allclose(line.get_ydata(), lorentzian(line.get_xdata() - energy), 1e-6)


def test_one_spectrum_is_enough_for_a_cut():
    omega, curve = draw(plots.cuts, solved("square")[1][2], "Sx", eta=0.3).lines[0].get_data()
    np.testing.assert_allclose(curve, lorentzian(omega - 2) / 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "shape"), [("square", 4), ("triangular", 3), ("skew", (3, 4)), ("honeycomb", 4)]
)
def test_map_fills_the_zone_with_the_value_at_each_momentum(name, shape):
    ax = draw(plots.constant_energy, *solved(name, shape), "S-", energy=1.3, eta=0.3)
    (zone,) = [patch.get_xy() for patch in ax.patches if patch.get_label() == "zone boundary"]
    b = MODELS[name].lattice.reciprocal_vectors
    x, y = zone.T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(abs(np.linalg.det(b)))
    others = (np.indices((15, 15)).reshape(2, -1).T - 7) @ b
    nearest = np.linalg.norm(zone[:, None] - others, axis=2).min(axis=1)
    np.testing.assert_allclose(nearest, np.linalg.norm(zone, axis=1))

    # Under any point of the zone lies one cell, with the value at the nearest point of the grid.
    probes = np.random.default_rng(0).uniform(zone.min(axis=0), zone.max(axis=0), (300, 2))
    probes = probes[Path(zone).contains_points(probes)]
    under = np.array([path.contains_points(probes) for path in ax.collections[0].get_paths()])
    assert (under.sum(axis=0) == 1).all()
    grid = (np.indices((41, 41)).reshape(2, -1).T - 20) / shape @ b
    k = grid[np.linalg.norm(probes[:, None] - grid, axis=2).argmin(axis=1)]
    values = ax.collections[0].get_array().filled(np.nan)[under.argmax(axis=0)]
    np.testing.assert_allclose(values, transverse(k, name, 1.3), rtol=1e-6)
    assert ax.yaxis_inverted() and not ax.xaxis_inverted() and ax.get_aspect() == 1


def test_another_zone_is_never_guessed_from_too_few_states():
    """The adaptive solver stops at the one magnon that is in phase, which other zones exchange."""
    env, model = tn.contract(solved("honeycomb", 4)[1][0].state, 1), MODELS["honeycomb"]
    spectrum = tn.excitations(env, model, "G", "S-", "adaptive")
    ax = draw(plots.cuts, spectrum, k=["G", "G'"])
    assert entries(ax) == ["Γ", "Γ': no result"]


def test_structure_factor_is_a_quarter_for_each_transverse_component():
    ax = draw(plots.structure_factor, *solved("honeycomb", 4))
    np.testing.assert_allclose(cells(ax)[1].filled(np.nan), 0.5)


def test_structure_factor_of_orthogonal_dimers():
    model, singlet = tn.models.shastry_sutherland(j=0), np.reshape([0, 1, -1, 0], (4, 1, 1, 1, 1))
    env = tn.contract(tn.IPEPS([singlet] * 2, [[0, 1], [1, 0]], lattice=model.lattice), 1)
    grid = model.lattice.grid(2)
    ax = draw(plots.structure_factor, grid, [tn.excitations(env, model, k) for k in grid], "Sz")
    paths, values = ax.collections[0].get_paths(), cells(ax)[1]
    for k in np.pi / 2 * np.array([(0, 0), (1, 1), (-1, -1), (1, -1), (2, 0), (-2, 0), (0, 2)]):
        (value,) = values[[path.contains_point(k) for path in paths]]
        assert value == pytest.approx((1 - np.cos(k).prod()) / 4, abs=1e-9)


def test_a_list_of_momenta_is_drawn_only_between_them():
    momenta, spectra = solved("square", 4)
    kept = np.flatnonzero((momenta >= 0).all(axis=1))
    ax = draw(plots.constant_energy, momenta[kept], [spectra[i] for i in kept], "S-", energy=1)
    np.testing.assert_allclose(cells(ax)[1], lorentzian(1 - magnon(momenta[kept]), 0.1), 1e-6)
    clip = ax.collections[0].get_clip_path().get_fully_transformed_path()
    np.testing.assert_allclose(
        clip.transformed(ax.transData.inverted()).get_extents(), [(0, 0), (np.pi,) * 2], atol=1e-9
    )


def test_one_bright_momentum_does_not_take_the_scale():
    data = *solved("square", 4), "S-"
    bright = draw(plots.constant_energy, *data, energy=0).collections[0]
    assert bright.get_clim()[1] == pytest.approx(1.25 * lorentzian(1, 0.1))
    assert bright.colorbar.extend == "max"
    assert draw(plots.constant_energy, *data, energy=0, vmax=9).collections[0].get_clim() == (0, 9)


def test_a_missing_momentum_leaves_a_gap():
    data, step = without(solved("square"), 0, 2), np.pi / 2
    for plot in (plots.bands, plots.dispersion):
        ax = draw(plot, *data)
        spans = [p.get_window_extent().transformed(ax.transData.inverted()) for p in ax.patches]
        ends = [span.intervalx / step for span in spans]
        np.testing.assert_allclose(ends, [(0, 0.5), (1.5, 2.5)], atol=1e-9)
        assert "no result" in entries(ax)
    assert mesh(ax)[2].mask.all(axis=0).tolist() == [True, False, True, False, False]
    assert entries(draw(plots.cuts, *data)) == ["Γ: no result", "X: no result", "M"]

    ax = draw(plots.structure_factor, *without(solved("square", 4), 6), log=True)
    centres, values = cells(ax)
    np.testing.assert_allclose(centres[values.mask], [(step, 0)], atol=1e-9)
    assert entries(ax) == ["no result"]


def test_negative_energies_are_in_view_or_marked():
    data = solved("unstable")
    assert draw(plots.bands, *data).get_ylim()[0] < -4
    assert draw(plots.cuts, *data).get_xlim()[0] < -4
    assert entries(draw(plots.cuts, *data, k="M", window=(0, 1))) == ["M, negative energy -4"]
    for plot in (plots.bands, plots.dispersion):
        (marks,) = [x for x in draw(plot, *data, window=(-2.5, 1)).lines if x.get_marker() == "v"]
        np.testing.assert_allclose(marks.get_xdata(), PATH.distances[3:])
    assert entries(draw(plots.structure_factor, *solved("unstable", 2))) == ["negative energy"]


@pytest.mark.parametrize("name", [r"_$\x$ \$ 50% a_b^", "$a$"])
@pytest.mark.parametrize(
    "plot", [plots.dispersion, plots.bands, plots.cuts, plots.structure_factor]
)
def test_typed_text_comes_out_as_typed(plot, name):
    lattice = tn.Lattice(SQUARE.vectors, points={name: (np.pi, 0)})
    momenta, spectra = lattice.path(["G", name], 2), solved("square")[1][:3:2]
    if plot is plots.structure_factor:
        env = tn.contract(tn.IPEPS(spectra[0].state.tensors, lattice=lattice), 1)
        model, momenta = tn.Model(TERMS, lattice), lattice.grid(2)
        spectra = [tn.excitations(env, model, k) for k in momenta]
    with matplotlib.rc_context({"text.usetex": True}):
        figure = draw(plot, momenta, spectra, title=name).figure
    texts = figure.findobj(matplotlib.text.Text)
    assert not any(text.get_usetex() for text in texts if text.get_text() == name)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        draw(plot, momenta, spectra, title=name).figure.savefig(svg := io.BytesIO(), format="svg")
    assert list(ElementTree.fromstring(svg.getvalue()).itertext()).count(name) == 2


def test_control_characters_are_spelt_out():
    assert draw(plots.cuts, *solved("square"), title="a\0\udcff").get_title() == r"a\x00\udcff"


@pytest.mark.parametrize("data", [(None, 1), (4, 4)], ids=["path", "domains from a grid"])
def test_neutron_intensity_along_a_path(data):
    spectra, experiment = (
        solved("square", data[0])[1],
        tn.neutron.Experiment(**EXPERIMENT, domains=data[1]),
    )
    _, omega, values = mesh(draw(plots.dispersion, PATH, spectra, neutron=experiment, log=False))
    np.testing.assert_allclose(values, neutron_curve(PATH.momenta, omega), rtol=1e-6)
    ax = draw(plots.bands, PATH, spectra, neutron=experiment)
    energies = ax.collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(energies, 10 * magnon(PATH.momenta), atol=1e-7)
    assert "meV" in ax.get_ylabel()


def test_neutron_cuts_and_maps_do_not_repeat_from_zone_to_zone():
    data, experiment = solved("square", 4), tn.neutron.Experiment(**EXPERIMENT)
    omega, curve = draw(plots.cuts, *data, k="3pi,0", neutron=experiment).lines[0].get_data()
    np.testing.assert_allclose(curve, neutron_curve(np.array([3 * np.pi, 0]), omega), rtol=1e-6)
    q, values = cells(draw(plots.constant_energy, *data, energy=15, neutron=experiment))
    inner = np.abs(4 * q).max(axis=1) < 2
    assert inner.sum() == 9
    np.testing.assert_allclose(values[inner], neutron_curve(4 * q[inner], 15), rtol=1e-6)


def test_powder_integrates_to_the_transverse_moment():
    experiment = tn.neutron.Experiment(**EXPERIMENT | {"fwhm": 20.0})
    ax = draw(plots.powder, *solved("square", 4), neutron=experiment, q_max=1, window=(-60, 100))
    q, omega, values = mesh(ax)
    total = values.sum(axis=0) * (omega[1] - omega[0])
    np.testing.assert_allclose(total, 4 * 2 / 3 * 0.5 * np.exp(-2 * q), rtol=1e-6)


@pytest.mark.parametrize(
    ("plot", "shape", "options", "cause"),
    [
        (plots.bands, 4, {}, "along a path"),
        (plots.bands, None, {"min_share": 2}, "min_share"),
        (plots.structure_factor, None, {}, "cover an area"),
        (plots.structure_factor, (4, 1), {}, "cover an area"),
        (plots.structure_factor, 4, {"operators": "Sz"}, "zero everywhere"),
        (plots.constant_energy, 4, {"energy": np.nan}, "finite"),
        (plots.constant_energy, 4, {"energy": 1, "vmax": 0}, "vmax"),
        (plots.cuts, None, {"k": "0.9pi,0"}, r"nearest is \(π, 0\)"),
        (plots.cuts, None, {"k": []}, "empty"),
        (plots.cuts, None, {"title": 3}, "title"),
        (plots.cuts, None, {"neutron": "Cu2+"}, "Experiment"),
        (plots.cuts, None, {"neutron": "Cu2+", "eta": 1}, "neither"),
    ],
)
def test_bad_input_is_refused_before_anything_is_drawn(plot, shape, options, cause):
    ax = Figure().add_subplot()
    with pytest.raises(tn.InputError, match=cause):
        plot(*solved("square", shape), **options, ax=ax)
    assert not ax.has_data()


def test_nothing_to_draw():
    with pytest.raises(tn.InputError, match="no momentum has a spectrum"):
        draw(plots.dispersion, PATH, [None] * 5)
    with pytest.raises(tn.InputError, match="no result at X"):
        draw(plots.cuts, *without(solved("square"), 2), k="X")
