"""Formats that are not read, and the way from each to one that is."""

import re

from mpiparo.errors import InputError

_FRAME = "Read it with {}, and give the DataFrame to mpiparo, or save it as CSV"
_ARRAY = "Read it with {}, and give the array to mpiparo, or save it with numpy.save"
_TEXT = rb"(\xef\xbb\xbf)?\s*"
# A pattern at the start of a file, its name, and what to do.
_KNOWN = [
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle, which could run code and is never loaded",
        _ARRAY.format("pickle"),
    ),
    (rb"PK\x03\x04.{26}[^/]{1,200}/data\.pkl", "a PyTorch file", _ARRAY.format("torch.load")),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it to HDF5 with h4toh5"),
    (rb"# Created by Octave|Octave-1-", "in Octave's own format", "Save it with `save -v7`"),
    (rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed, but not by gzip", "Unpack it first"),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]", "an archive", "Unpack it, and give the folder"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Run `git lfs pull`"),
    (rb"GRIB...[\x00-\x02]", "a GRIB file", _ARRAY.format("xarray and cfgrib")),
    (rb"SIMPLE  = ", "a FITS file", _ARRAY.format("astropy.io.fits")),
    (rb".{128}DICM\x02", "a DICOM image", "Convert the series to NIfTI with dcm2niix"),
    (rb"NRRD000\d", "an NRRD image", _ARRAY.format("pynrrd")),
    (rb".{208}MAP D[AD]\0", "an MRC image", _ARRAY.format("mrcfile")),
    (rb"ENVI\r?\n", "the header of an ENVI image", _ARRAY.format("spectral.open_image")),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a PNG, JPEG or GIF picture", _ARRAY.format("imageio")),
    (rb"RIFF....WAVE", "a WAV sound", _ARRAY.format("scipy.io.wavfile")),
    (rb"0 {7}[ -~]{160}\d\d\.\d\d\.|\xffBIOSEMI", "an EDF or BDF recording", _ARRAY.format("MNE")),
    (rb"FCS[23]\.\d {4}", "an FCS file of cytometry", _FRAME.format("fcsparser")),
    (rb"##TITLE ?=.*##JCAMP", "a JCAMP-DX spectrum", _ARRAY.format("the package jcamp")),
    (rb"SQLite format 3\0", "an SQLite database", _FRAME.format("pandas.read_sql")),
    (rb"\$FL[23]@", "an SPSS file", _FRAME.format("pandas.read_spss")),
    (rb"<stata_dta>|[q-s][\x01\x02]\x01", "a Stata file", _FRAME.format("pandas.read_stata")),
    (rb"\0{12}\xc2\xea\x81|HEADER RECORD\*", "a SAS file", _FRAME.format("pandas.read_sas")),
    (rb"ORC.{0,64}[\x00-\x08]", "an ORC table", _FRAME.format("pandas.read_orc")),
    (rb"Obj\x01", "an Avro table", _FRAME.format("polars.read_avro")),
    (rb"GGUF[\x01-\x08]", "a GGUF model", _ARRAY.format("the package gguf")),
    (rb"%PDF-", "a PDF document", "Save its table as CSV"),
    (_TEXT + rb"<(?i:!doctype html|html)", "a web page", "Download the raw file in its place"),
    (_TEXT + rb"<\?xml", "XML", _ARRAY.format("its own library, such as pyteomics for mzML")),
]


def refuse_json(text: str, path: str) -> None:
    """Only in the place of a tensor, since schemes are JSON."""
    if re.match(r'\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])', text):
        raise InputError(f"{path} is JSON. {_FRAME.format('pandas.read_json')}.")


def refuse_foreign(head: bytes, path: str) -> None:
    for pattern, what, remedy in _KNOWN:
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{path} is {what}. {remedy}.")
