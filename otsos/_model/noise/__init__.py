"""Laws of a response around its mean direction, found by module: a new law is one new file."""

import importlib
import pkgutil

from otsos._model.noise.base import NoiseLaw

_MODULES = (importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__))
NOISE_LAWS: dict[str, NoiseLaw] = {m.LAW.name: m.LAW for m in _MODULES if hasattr(m, "LAW")}
