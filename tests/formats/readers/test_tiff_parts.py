"""Any box of a TIFF series is that of tifffile's whole array."""

import numpy as np
import pytest
import tifffile

from mpiparo.formats.readers import open_tensor

GREY, PACKED = {"photometric": "minisblack"}, {"compression": "zlib"}
LAYOUTS = {
    "contiguous": ((5, 40, 37), GREY | {"byteorder": ">"}),
    "ImageJ": ((3, 2, 40, 37), {"imagej": True}),
    "strips": ((2, 1, 5, 40, 37), GREY | PACKED | {"rowsperstrip": 7, "predictor": True}),
    "tiles": ((5, 40, 37), GREY | PACKED | {"tile": (16, 32)}),
    "colour": ((4, 40, 37, 3), PACKED | {"photometric": "rgb", "rowsperstrip": 9}),
    "planes": ((6, 40, 37), GREY | PACKED | {"planarconfig": "separate", "tile": (16, 16)}),
    "volume": ((9, 40, 37), GREY | PACKED | {"volumetric": True, "tile": (4, 16, 16)}),
    "OME": ((2, 5, 40, 37), GREY | PACKED | {"ome": True}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_random_boxes(name, tmp_path):
    (shape, layout), rng, path = LAYOUTS[name], np.random.default_rng(0), tmp_path / "stack.tif"
    tifffile.imwrite(path, rng.integers(60000, size=shape, dtype="u2"), **layout)
    expected = tifffile.imread(path)
    with open_tensor(path) as source:
        assert (source.sliceable, source.shape) == (True, expected.shape)
        for _ in range(30):
            box = tuple(slice(*sorted(rng.integers(n + 1, size=2).tolist())) for n in source.shape)
            np.testing.assert_array_equal(source.read(box), expected[box])
