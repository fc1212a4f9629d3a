"""Stacks of images: TIFF, NIfTI and MINC."""

import dataclasses
import logging
import re
from contextlib import ExitStack
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, extent, whole
from mpiparo.formats.readers.axes import informative
from mpiparo.formats.readers.detect import nifti_version, unzipped
from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.extras.tiff_parts import in_parts
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.packing import Packing
from mpiparo.formats.readers.request import Entry, Request, damaged
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_TIFF_AXES = {"X": "x", "Y": "y", "Z": "z", "T": "time", "C": "channel", "S": "colour"}


def open_tiff(request: Request, stack: ExitStack) -> Source:
    """Open a series of pages, in the shape that the file's own description gives them."""
    with library("tifffile", request, "a TIFF file") as tiff:
        file = stack.enter_context(tiff.TiffFile(request.name))
        complaints = _listen("tifffile", stack)
        series = {f"series{k}": each for k, each in enumerate(file.series)}

        def open(name: str) -> Source:
            chosen = series[name]
            names = [_TIFF_AXES.get(letter) for letter in chosen.axes]
            known = _gdal_attributes(chosen.keyframe), chosen.dtype, chosen.shape, names
            axes, packing = (
                informative(map(Axis, names)),
                Packing(request.name, *known, netcdf=False),
            )
            # A missing codec shows only once something is decoded.
            if chosen.keyframe.compression != 1:
                tiff.TIFF.DECOMPRESSORS[chosen.keyframe.compression]
            if (parts := in_parts(file, chosen, stack)) is None:
                request.check_fits(chosen.shape, chosen.dtype.itemsize)
                values = packing.unpack(chosen.asarray(), whole(chosen.shape))
                return array_source(values, "TIFF", axes=axes, notes=packing.notes)

            def read(box: Box) -> Array:
                with library("tifffile", request, "a TIFF file"):
                    return packing.unpack(parts[0](box), box)

            return Source(
                shape=tuple(chosen.shape),
                read=read,
                format="TIFF",
                dtype=chosen.dtype.name,
                dataset=name if len(series) > 1 else None,
                axes=axes,
                notes=packing.notes,
                sliceable=True,
                grain=parts[1],
            )

        entries = {name: Entry(each.shape, each.dtype) for name, each in series.items()}
        source = chosen_source(entries, request, open)
    # Where pages are lost, tifffile logs it and goes on with the rest, or with zeros.
    if errors := [record for record in complaints if record.levelno >= logging.ERROR]:
        raise damaged(request.name, errors[0].getMessage())
    warnings = [f"tifffile says of {request.name}: {r.getMessage()}" for r in complaints[:3]]
    return dataclasses.replace(source, warnings=(*source.warnings, *warnings))


def _gdal_attributes(page: Any) -> dict[str, Any]:
    """A GeoTIFF's no-data value, and its bands' scales and offsets, under netCDF's names."""
    found = {"_FillValue": page.tags.valueof("GDAL_NODATA")} if "GDAL_NODATA" in page.tags else {}
    items = re.findall(r"<Item([^>]*)>([^<]*)<", page.tags.valueof("GDAL_METADATA") or "")
    for role, name, default in ("scale", "scale_factor", 1), ("offset", "add_offset", 0):
        found[name] = values = np.full(page.samplesperpixel, default, float)
        for attributes, value in items:
            if f'role="{role}"' in attributes and (
                band := re.search(r'sample="(\d+)"', attributes)
            ):
                values[int(band[1])] = float(value)
    return found


def _listen(name: str, stack: ExitStack) -> list[logging.LogRecord]:
    """What a library logs from now on, which is then not printed."""
    records: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        records.extend([record] * (record.levelno >= logging.WARNING))
        return False

    logger = logging.getLogger(name)
    logger.addFilter(keep)
    stack.callback(logger.removeFilter, keep)
    return records


def open_nifti(request: Request, stack: ExitStack) -> Source:
    """Open a NIfTI file, for reading by boxes unless it is gzipped."""
    request.expect_one_array()
    file, zipped = stack.enter_context(unzipped(request.name))
    version, paired = nifti_version(file.read(352)) or (1, False)
    # nibabel goes by a file's name, and we by its content.
    with library("nibabel", request, "a NIfTI image") as nibabel:
        _listen("nibabel.global", stack)
        kind = getattr(nibabel, f"Nifti{version}{'Pair' if paired else 'Image'}")
        files = {"image": nibabel.FileHolder(fileobj=file)}
        proxy = kind.from_file_map(
            kind.filespec_to_file_map(request.name) if paired else files, mmap=False
        ).dataobj
    request.check(Entry(proxy.shape, proxy.dtype))

    def read(box: Box) -> Array:
        with library("nibabel", request, "a NIfTI image"):
            return proxy[box] if 0 not in extent(box) else np.empty(extent(box))

    axes = tuple(map(Axis, ["x", "y", "z", "time", None, None, None][: len(proxy.shape)]))
    if zipped:
        request.check_fits(proxy.shape, advice="Unpack it with gunzip, and it is read in parts.")
        return array_source(read(whole(proxy.shape)), "NIfTI", axes=axes)
    return Source(
        shape=proxy.shape,
        read=read,
        format="NIfTI",
        dtype=proxy.dtype.name,
        axes=axes,
        sliceable=True,
        first_mode_fastest=True,
    )


def open_minc(request: Request, stack: ExitStack) -> Source:
    """Load a MINC 1 or 2 image, in which every slice has a scale of its own."""
    if request.dataset not in (None, "image", "minc-2.0/image/0/image"):
        request.expect_one_array()
    file, _ = stack.enter_context(unzipped(request.name))
    classic = file.read(3) == b"CDF"
    with library("nibabel", request, "a MINC image") as nibabel:
        kind = nibabel.Minc1Image if classic else nibabel.Minc2Image
        holder = nibabel.FileHolder(request.name, file if classic else None)
        image = kind.from_file_map({"image": holder})
        request.check(Entry(image.shape, np.dtype(float)))
        request.check_fits(image.shape)
        return array_source(image.get_fdata(), "MINC")
