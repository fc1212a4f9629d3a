"""Against the formulas that eemR and staRdom document, entry by entry."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpiparo
from mpiparo.cli import main

EM, EX, NAMES = np.arange(300.0, 620, 4), np.arange(400.0, 249, -15), ["a", "b", "c"]
WAVES = np.arange(240, 640)


def eems(values, names=NAMES):
    return xr.DataArray(values, {"sample": names, "x": EM, "y": EX}, ("sample", "x", "y"))


DATA = eems(np.random.default_rng(0).random((3, len(EM), len(EX))))
# Linear in both wavelengths, so that its area is known.
WATER = eems((EM[:, None] + 2 * EX)[None] / 1e4, ["water"])
ABSORBANCE = pd.DataFrame(
    {"wavelength": WAVES} | {n: k * np.exp(-WAVES / 120) for k, n in [(3, "c"), (1, "a"), (2, "b")]}
)


def test_scatter():
    widths = {"rayleigh1": 9, "rayleigh2": 11, "raman1": 7, "raman2": 13}
    found = mpiparo.correct_eems(DATA.transpose("y", "sample", "x"), scatter=widths).to_xarray()
    for em, ex in itertools.product(EM, EX):
        raman = 1e7 / (1e7 / ex - 3600)
        bands = [(2 * ex, 11), (raman, 7), (2 * raman, 13)]
        is_hidden = em <= ex + 9 or any(c - w < em <= c + w for c, w in bands)
        assert np.isnan(found.values[0, em == EM, ex == EX]) == is_hidden


@pytest.mark.parametrize("form", ["objects", "files"])
def test_blank_inner_filter_and_raman_units(form, tmp_path):
    if form == "objects":
        how = {"blank": "water", "absorbance": ABSORBANCE, "path_length": 5, "raman_units": True}
        found = mpiparo.correct_eems(xr.concat([WATER, DATA], "sample"), **how)
    else:
        for folder in "eems", "uv":
            (tmp_path / folder).mkdir()
        for name in NAMES:
            DATA.sel(sample=name).to_pandas().to_csv(tmp_path / f"eems/{name}PEM.dat", sep="\t")
            spectrum = ABSORBANCE[["wavelength", name]]
            spectrum.to_csv(tmp_path / f"uv/{name}ABS.dat", sep="\t", header=False, index=False)
        WATER[0].to_pandas().to_csv(tmp_path / "water.csv")
        line = (
            "eem {0}/eems --blank {0}/water.csv --absorbance {0}/uv --path-length 5 --raman-units"
        )
        assert main([*line.format(tmp_path).split(), "-o", str(tmp_path / "out.h5")]) == 0
        found = mpiparo.read(tmp_path / "out.h5")
    total = (
        np.array([1, 2, 3])[:, None, None] * (np.exp(-EM / 120)[:, None] + np.exp(-EX / 120)) / 5
    )
    area = (427 - 371) * ((371 + 427) / 2 + 2 * 350) / 1e4
    expected = (DATA.values - WATER.values) * 10 ** (total / 2) / area
    np.testing.assert_allclose(found.values, expected, rtol=1e-9)
    assert [axis.name for axis in found.axes] == ["sample", "emission", "excitation"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"raman_units": True}, "Add --blank"),
        ({"blank": WATER[:, 1:]}, "lacks some of the samples' wavelengths"),
        ({"blank": 0 * WATER, "raman_units": True}, "area of 0"),
        ({"absorbance": ABSORBANCE.drop(columns="b")}, "no absorbance for b"),
        ({"absorbance": ABSORBANCE[50:]}, "does not cover 250 to 616"),
        ({"scatter": {"rayleigh": 5}}, "no band 'rayleigh'"),
        ({"scatter": 900}, "covers every wavelength"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.correct_eems(DATA, **options)


def test_a_dark_sample_is_named():
    with pytest.warns(mpiparo.DataWarning, match=r"over 1\.5 for c,"):
        mpiparo.correct_eems(DATA, absorbance=ABSORBANCE, path_length=0.3)


def test_fmax_and_openfluor(tmp_path):
    amounts = np.array([[1.0, 5], [2, 0.5], [4, 3]])
    em, ex = (
        np.exp(-(((x[:, None] - c) / 40) ** 2)) for x, c in [(EM, [400, 500]), (EX, [280, 355])]
    )
    fit = mpiparo.decompose(
        eems(np.einsum("ir,jr,kr->ijk", amounts, em, ex)), 2, nonneg=True, scale=0
    )
    fit = fit.aligned([amounts, em, ex])
    np.testing.assert_allclose(fit.fmax(), amounts, rtol=1e-6)
    fit.export(tmp_path / "model.txt", "openfluor")
    rows = [line.split("\t") for line in (tmp_path / "model.txt").read_text().splitlines()]
    assert ["nSample", "3"] in rows
    for title, expected in ("Ex", np.c_[EX, ex][::-1]), ("Em", np.c_[EM, em]):
        found = np.array([row[1:] for row in rows if row[0] == title], float)
        np.testing.assert_allclose(found, expected, atol=1e-6)
    fit.save(tmp_path / "fit.h5")
    assert (
        main(
            ["export", str(tmp_path / "fit.h5"), "--format", "fmax", "-o", str(tmp_path / "f.csv")]
        )
        == 0
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "f.csv", index_col=0).loc[NAMES], amounts, rtol=1e-6
    )
