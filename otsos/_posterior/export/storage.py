"""A posterior as one netCDF file. docs/internals.md describes the format."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from otsos._backend.atomic import atomic_write
from otsos._model.local import LOCAL_MAPS
from otsos._model.noise import NOISE_LAWS
from otsos._model.partitions import PARTITIONS
from otsos._posterior.export.variables import (
    SAMPLE,
    Arrays,
    Variable,
    from_groups,
    provenance,
    sizes,
    to_groups,
)
from otsos._posterior.records import Fit, Settings

FORMAT_VERSION = 4
_VERSION = "otsos_format_version"  # The attribute that holds it.
# The JSON attributes that each version has under its checksum.
_TEXTS: dict[int, tuple[str, ...]] = {1: ("settings",), 2: ("settings", "cautions", "reading")}
_TEXTS[3] = _TEXTS[4] = (*_TEXTS[2], "screening")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FIRST_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data", "sampler_state")
_GROUPS = dict.fromkeys((1, 2, 3), _FIRST_GROUPS) | {4: (*_FIRST_GROUPS, "extras", "constants")}
# What HDF5 and the decoders raise on broken contents.
_BROKEN = (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write `fit` to `path`, replacing any file there only once the new one is whole."""
    groups = to_groups(fit)
    groups["sampler_state"] = {"arrays": Variable(("byte",), _pack(fit._sampler_state))}
    groups["extras"] = _named(fit._extras, SAMPLE)
    groups["constants"] = _named(fit._constants, ())
    attributes = provenance(fit.settings)
    attributes["cautions"] = json.dumps(fit.cautions)
    attributes["reading"] = json.dumps(fit._reading)
    attributes["screening"] = json.dumps(fit._screening)
    arrays = {name: {n: v.values for n, v in group.items()} for name, group in groups.items()}
    attributes["sha256"] = _digest(arrays, [attributes[name] for name in _TEXTS[FORMAT_VERSION]])
    # HDF5 does not recover from a full disk, so it writes to memory and Python writes the file.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs[_VERSION] = FORMAT_VERSION
        for name, text in attributes.items():
            file.attrs[name] = np.bytes_(text)
        for name, variables in groups.items():
            _write_group(file.create_group(name), variables)
    with atomic_write(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keyword arguments of the `Posterior` that `save` wrote to `path`."""
    location = Path(path).expanduser()
    _check_signature(location)
    try:
        with location.open("rb") as stream, h5py.File(stream, "r") as file:
            stamped = _VERSION in file.attrs
            version = int(np.asarray(file.attrs[_VERSION]).item()) if stamped else None
            contents = _read_contents(file, version) if version in _TEXTS else None
    except _BROKEN as error:
        fault = "cut short" if "truncated" in str(error) else "damaged"
        raise ValueError(
            f"{path} is {fault}; restore it from a copy, or fit again ({error})"
        ) from error
    if contents is not None:
        _check_parts(path, contents["settings"])
        return contents
    if version is None:
        raise ValueError(f"{path} is a netCDF or HDF5 file, but not a fit saved by otsos")
    raise ValueError(
        f"{path} has format version {version}, and this otsos reads up to {FORMAT_VERSION}; "
        "upgrade otsos to open it"
    )


def _check_parts(path: str | os.PathLike[str], settings: Settings) -> None:
    """A fit can use a part that was added to its author's copy of otsos."""
    for part, known in (("partition", PARTITIONS), ("local", LOCAL_MAPS), ("noise", NOISE_LAWS)):
        if (name := getattr(settings, part)) not in known:
            raise ValueError(
                f"{path} was fitted with {part}={name!r}, which this otsos lacks; "
                "upgrade otsos, or open it with the code that made it"
            )


def _check_signature(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give the file that a fit was saved to")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the file that a fit was saved to")
    with path.open("rb") as stream:
        start = stream.read(len(_HDF5_SIGNATURE))
    if not _HDF5_SIGNATURE.startswith(start):
        raise ValueError(f"{path} is not a fit saved by otsos: it is not a netCDF-4 file")
    if start != _HDF5_SIGNATURE:
        fault = "cut short" if start else "empty"
        raise ValueError(f"{path} is {fault}; restore it from a copy, or fit again")


def _named(arrays: dict[str, np.ndarray], leading: tuple[str, ...]) -> dict[str, Variable]:
    """Give each array dimensions of its own after the `leading` ones, as ArviZ does."""
    variables = {}
    for name, values in arrays.items():
        own = (f"{name}_dim_{axis}" for axis in range(np.ndim(values) - len(leading)))
        variables[name] = Variable((*leading, *own), values)
    return variables


def _write_group(group: h5netcdf.Group, variables: dict[str, Variable]) -> None:
    group.dimensions = lengths = sizes(variables)
    # ArviZ selects by label, so chains, draws, cells and coordinates need index variables.
    indices = {
        dim: Variable((dim,), np.arange(size)) for dim, size in lengths.items() if dim != "byte"
    }
    for name, (dims, values) in (indices | variables).items():
        group.create_variable(name, dims, data=values)


def _read_group(group: h5py.Group) -> dict[str, np.ndarray]:
    """The values of all but the index variables."""
    return {name: group[name][...] for name in group if not group[name].is_scale}


def _read_contents(file: h5py.File, version: int) -> dict[str, Any]:
    groups, names = {name: _read_group(file[name]) for name in _GROUPS[version]}, _TEXTS[version]
    texts = {name: np.bytes_(file.attrs[name]).decode() for name in (*names, "sha256")}
    if _digest(groups, [texts[name] for name in names]) != texts["sha256"]:
        raise ValueError("its contents do not match their checksum")
    contents = from_groups(groups, texts["settings"])
    settings = contents["settings"]
    if version < 4 and settings.partition == "mixture" and settings.local_noise:
        groups["constants"] = {"plain_means": np.ones((), np.uint8)}
    return {
        **contents,
        "cautions": tuple(json.loads(texts.get("cautions", "[]"))),
        "_reading": json.loads(texts.get("reading", "{}")),
        "_screening": json.loads(texts.get("screening", "{}")),
        "_extras": groups.get("extras", {}),
        "_constants": groups.get("constants", {}),
        "_sampler_state": _unpack(groups["sampler_state"]["arrays"]),
    }


def _digest(groups: Arrays, texts: list[str]) -> str:
    """A checksum of all that `read` uses, since HDF5 does not notice changed numbers.

    The groups must come in the order of `_GROUPS`.
    """
    digest = hashlib.sha256("\n".join(texts).encode())
    for group in groups:
        for name in sorted(groups[group]):
            values = np.asarray(groups[group][name])
            values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            digest.update(json.dumps([group, name, values.dtype.str, values.shape]).encode())
            digest.update(values.data)
    return digest.hexdigest()


def _pack(state: dict[str, np.ndarray]) -> np.ndarray:
    """The names, then each array, in NumPy's format, which has the dtypes that netCDF lacks."""
    stream = io.BytesIO()
    for values in (np.array(list(state), str), *state.values()):
        np.save(stream, values, allow_pickle=False)
    return np.frombuffer(stream.getvalue(), np.uint8)


def _unpack(packed: np.ndarray) -> dict[str, np.ndarray]:
    stream = io.BytesIO(packed.tobytes())
    names = np.load(stream, allow_pickle=False).tolist()
    return {name: np.load(stream, allow_pickle=False) for name in names}
