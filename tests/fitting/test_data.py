"""Tables as people save them give the same numbers, or a message that names the cause."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import tnexci as tn
from tests.support.published import other_file
from tnexci.fitting.data.measurement import read_measurement

PLAIN = "h,k,l,energy,error\n0.5,0,1,12.5,0.25\n0.25,0.25,-1,8,0.5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, is_crystal=True, length=None, encoding="utf-8", **options):
        (tmp_path / "data").write_bytes(text.encode(encoding))
        return read_measurement({"data": "data"} | options, tmp_path, is_crystal, length)

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN.replace("\n", "\r\n"), {"encoding": "utf-16"}),
        (PLAIN.replace(",", ";").replace(".", ","), {}),
        (PLAIN.replace(",", "\t").replace(".", ","), {}),
        ("Sample 3, at 1.5 K\n\n" + PLAIN.replace(",", "\t") + "\t\t\n# end\n", {}),
        ("# H K L E (meV) dE (meV)\n1/2 0 1 1.25D1 .25\n1/4 1/4 −1 8 5e-1", {}),
        (PLAIN.replace("error\n", "error\nr.l.u.,r.l.u.,r.l.u.,meV,meV\n"), {}),
        ("7 0.5 0 1 12.5 0.25\n8 .25 .25 -1 8 0.5", {"columns": "-,h,k,l,energy,error"}),
    ],
)
def test_variants_give_the_same_modes(read, text, options):
    data = read(text, **options)
    assert data.momenta.tolist() == [[0.5, 0, 1], [0.25, 0.25, -1]] and data.bins is None
    assert (data.values.tolist(), data.errors.tolist()) == ([12.5, 8], [0.25, 0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.partition("\n")[2], "no line of headings"),
        (PLAIN.replace("energy", "E (THz)"), "'thz'; convert it"),
        (PLAIN.replace("h,", "h (1/A),"), "h is in '1/a'"),
        (PLAIN.replace("l,", "omega,"), "two columns mean energy"),
        (PLAIN.replace("h,k", "kx,ky"), "on a crystal, h, k and l"),
        (PLAIN.replace("error", "band"), "give the error of the energy once"),
        (PLAIN.replace("\n0.5,", "\n#DIV/0!,"), "line 2, h: '#DIV/0!' is not a number"),
        (PLAIN.replace(",8,", ",,"), "line 3: energy is missing"),
        (PLAIN.replace(",8,0.5", ",8,0"), "line 3: the error must be positive"),
        (PLAIN.replace(",8,", ",8,1,"), "line 3 has 6 columns"),
        (PLAIN.replace(",", "\t").replace("12.5", "1,250"), "line 2, energy.*with a point"),
        ("h\tk\tl\tenergy\terror\n0\t0\t1\t1,250\t2\n", "line 2, energy.*with a point"),
        ("QH QK QL E1 E2 I1 EN1 s1 I2\n0 1 2 3 40 5 6 1 7\n", "SpinW's format .* has 9 columns"),
        ("h k l energy intensity error\n" + "0 0 1 2 3 1\n" * 9, "this may be a scan"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, message):
    with pytest.raises(tn.InputError, match=message):
        read(text)


def test_momenta_on_a_lattice_come_in_its_own_unit(read):
    by_pi = read("kx/pi ky/pi omega/J\n1 0.5 2", False, error=0.1)
    assert by_pi.momenta.tolist() == [[np.pi, np.pi / 2, 0]] and by_pi.errors.tolist() == [0.1]
    assert read("Qx Qy E err\n1 0.5 2 1", False, 4.0).momenta.tolist() == [[4, 2, 0]]
    with pytest.raises(tn.InputError, match="needs the length"):
        read("Qx Qy E err\n1 0.5 2 1", False)


def test_spinw_lists_several_modes_in_a_row(read):
    text = "QH QK QL ENlim1 ENlim2 I1 EN1 s1 I2 EN2 s2\n0 1 2 3 40 5 6 0.5 7 9 0.25\n"
    data = read(text + "0 1 3 3 30 2 4 1 0 0 0\n")
    assert data.momenta[:, 2].tolist() == [2, 2, 3] and data.windows[:, 1].tolist() == [40, 40, 30]
    assert np.array([data.intensities, data.values, data.errors]).T.tolist() == [
        *([5, 6, 0.5], [7, 9, 0.25], [2, 4, 1])
    ]
    assert read(text.replace(" ", ",").replace("\n", ",\n")).values.tolist() == [6, 9]
    with pytest.warns(tn.PhysicsWarning, match="Myy.*passed over"):
        assert len(read(text + "[Myy] [1 0 0]\n0 1 3 3 30 0 4 1 1 2 1\n").values) == 3


def test_empty_bins_are_left_out(read):
    data = read("|Q| E I err\n1 2 -0.5 1\n1 3 NaN NaN\n2 2 0 0\n2 3 4 1")
    assert data.is_powder and (data.bins.tolist(), data.values.tolist()) == ([2, 3], [-0.5, 4])


@pytest.fixture
def histogram(tmp_path):
    edges = {"[H,H,0]": [0, 1, 2], "DeltaE": [0, 2, 4, 6], "[-0.5K,K,0]": [1, 3], "[0,0,L]": [2, 4]}
    signal = np.arange(1.0, 7).reshape(1, 1, 3, 2)
    with h5py.File(tmp_path / "cut.nxs", "w") as file:
        group = file.create_group("MDHistoWorkspace/data")
        group.update(signal=signal, errors_squared=signal**2, mask=np.int8(signal == 1))
        group["num_events"] = signal * (signal != 3) / 2
        for n, (name, values) in enumerate(edges.items()):
            group.create_dataset(f"D{n}", data=values).attrs["long_name"] = name
    return tmp_path / "cut.nxs"


def test_a_histogram_has_its_axes_in_reverse_order(histogram):
    data = read_measurement({"data": histogram}, Path(), True, None)
    assert data.values.tolist() == data.errors.tolist() == [3, 5, 2, 4, 6]
    assert data.bins.tolist() == [3, 5, 1, 3, 5]
    assert data.momenta.tolist() == [[-0.5, 2.5, 3]] * 2 + [[0.5, 3.5, 3]] * 3


def test_a_histogram_of_sums_is_divided_by_its_events(histogram):
    with h5py.File(histogram, "r+") as file:
        file["MDHistoWorkspace/visual_normalization"] = np.uint32([2])
    data = read_measurement({"data": histogram}, Path(), True, None)
    assert data.values.tolist() == data.errors.tolist() == [2, 2, 2, 2]


@pytest.mark.parametrize(
    ("axis", "key", "text", "message"),
    [
        ("D1", "units", "THz", "'THz'; convert it"),
        ("D1", "long_name", "DeltaE_inWavenumber", "none of its axes is the energy"),
        ("D0", "long_name", "Q_sample_x", "names no direction"),
        ("D0", "long_name", "[0,0,2L]", "three independent axes"),
    ],
)
def test_a_histogram_with_other_axes_is_refused(histogram, axis, key, text, message):
    with h5py.File(histogram, "r+") as file:
        file["MDHistoWorkspace/data"][axis].attrs[key] = text
    with pytest.raises(tn.InputError, match=message):
        read_measurement({"data": histogram}, Path(), True, None)


def test_files_that_spinw_and_mantid_wrote():
    modes, cut = (
        read_measurement({"data": other_file(name)}, Path(), True, None)
        for name in ("spinw/LuVO3_fitted_modes.txt", "mantid/1Dcut_sym_0p00T_K.nxs")
    )
    assert len(modes.values) == 17 and modes.values[8:10].tolist() == [5.6092, 10.5548]
    assert cut.distinct[0] == pytest.approx(np.array([[-1 / 3, 2 / 3, 0]]), abs=1e-3)
    assert cut.bins[0] == pytest.approx(-0.096) and cut.errors[0] == pytest.approx(6.769e-5, 1e-3)
