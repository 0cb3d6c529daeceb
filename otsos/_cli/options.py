"""Options, each declared once for both the flags and the settings file."""

import argparse
import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

# What the user set, by option name, and the context that `as_flags` describes.
Values = dict[str, Any]


class UsageError(ValueError):
    """A mistake in the flags or the settings file. Its message quotes them as they were typed."""


class Kind(NamedTuple):
    """A kind of value: how to read it from a flag, and which TOML values it may be."""

    description: str
    parse: Callable[[str], Any]
    accepts: Callable[[Any], bool]

    def from_flag(self, text: str) -> Any:
        try:
            if self.accepts(value := self.parse(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {self.description}, not {text!r}")

    def or_words(self, *words: str) -> "Kind":
        return Kind(
            " or ".join([self.description, *map(repr, words)]),
            lambda text: text if text in words else self.parse(text),
            lambda value: value in words or self.accepts(value),
        )

    def listed(self, description: str) -> "Kind":
        return Kind(
            description,
            lambda text: [self.parse(item.strip()) for item in text.split(",")],
            lambda value: type(value) is list and bool(value) and all(map(self.accepts, value)),
        )


# Exact types, because Python counts True as a whole number.
COUNT = Kind("a whole number from 1 up", int, lambda value: type(value) is int and value >= 1)
WHOLE = Kind("a whole number from 0 up", int, lambda value: type(value) is int and value >= 0)
NUMBER = Kind("a number", float, lambda value: type(value) in (int, float))
NUMBERS = NUMBER.listed("a list of numbers")
TEXT = Kind("text", str, lambda value: type(value) is str)
PATH = Kind("a file name", str, lambda value: type(value) is str and value != "")
SWITCH = Kind("true or false", bool, lambda value: type(value) is bool)
COLUMNS = Kind("column names", str, lambda v: TEXT.accepts(v) or TEXT.listed("").accepts(v))
# One name fixes a part of the model. With --auto, several narrow its choice.
NAMES = Kind(
    "a name, or with --auto a list of names",
    lambda text: [name.strip() for name in text.split(",")] if "," in text else text,
    COLUMNS.accepts,
)


def one_of(*words: str) -> Kind:
    return Kind(f"one of {', '.join(words)}", str, lambda value: value in words)


class Option(NamedTuple):
    """A setting. Where the library has one of the same meaning, this has its name."""

    name: str
    kind: Kind
    metavar: str
    help: str
    positional: bool = False
    required: bool = False

    @property
    def flag(self) -> str:
        return as_flag(self.name)


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


# Options under the headings that --help shows.
Groups = Mapping[str, Iterable[Option]]

SAVED_FIT = Option("fit", PATH, "FIT", "a fit saved by `otsos fit --out`", True, True)
DATA_OR_CONFIG = Option(
    "data", PATH, "FILE", "a table, a file of tracks, or settings in a .toml file", True, True
)
_FILE = (
    Option("sheet", TEXT, "NAME", "the sheet of a workbook"),
    Option("encoding", TEXT, "NAME", "the encoding of a text file, such as cp1252"),
    Option(
        "missing", one_of("refuse", "drop"), "WHAT", "refuse incomplete rows (default) or drop them"
    ),
)
LAG = Kind("a time such as 24h", str, lambda value: TEXT.accepts(value) or NUMBER.accepts(value))
READING = (
    Option("x", COLUMNS, "COLUMNS", "the covariate: a,b,c or lon=A,lat=B or one angle or a stem"),
    Option("y", COLUMNS, "COLUMNS", "the response, likewise; common names need neither option"),
    Option("units", TEXT, "UNITS", "degrees, radians or hours, where the table does not say"),
    Option("layout", TEXT, "NAME", "hurdat2, atcf or tempestextremes (default: by its signature)"),
    *_FILE,
    Option("sigma", COLUMNS, "COLUMNS", "known standard errors: one column, or EAST,NORTH"),
    Option("track", TEXT, "COLUMN", "with a row for each fix, pair each track's first and last"),
    Option("time", COLUMNS, "COLUMNS", "what orders the fixes; common names need no option"),
    Option("lag", LAG, "TIME", "pair each fix with the one this much later, such as 24h"),
    Option("align_signs", SWITCH, "", "take -q for a quaternion q where that fits (default: no)"),
)
VELOCITIES = (
    Option("columns", TEXT, "COLUMNS", "as in lon=1,lat=2,east=U,north=V; usual names need none"),
    Option("units", TEXT, "UNITS", "of the velocities, such as m/yr, where the table does not say"),
    Option("layout", TEXT, "NAME", "globk, psvelo, midas or pbo (default: by its signature)"),
    *_FILE,
)
FEATURES = Option(
    "features",
    COLUMNS,
    "COLUMNS",
    "other predictors, as in date,wind. Dates become a season; month:12 is a cycle of 12",
)
EXACT_TEXT = Option("exact_text", SWITCH, "", "put no apostrophe before text such as =1+1 or 007")
LAST = Option("last", COUNT, "N", "use only the last N rows, such as those held out of the fit")
KEY = Option("key", WHOLE, "SEED", "the random seed (default 0)")
PROGRESS = Option("progress", SWITCH, "", "show a progress bar (default: yes)")
LEVEL = Option("level", NUMBER, "P", "the probability that a cap holds (default 0.99)")
OF = Option("of", TEXT, "WHAT", "caps cover a new `response` (default) or the `mean` direction")
ASSIGNMENT = Option(
    "assignment",
    one_of("scaling", "augmented"),
    "HOW",
    "how new points get their cells: scaling (default) or augmented",
)
MODEL = (
    Option("k", COUNT.or_words("waic", "infer"), "K", "cells: a number, waic or infer (default)"),
    # The library checks these names, since --help cannot import their tables without JAX.
    Option("partition", NAMES, "KIND", "how cells meet: hard (default), mixture or blend"),
    Option("smooth", SWITCH, "", "add a smooth field to hard cells (default: no)"),
    Option("local", NAMES, "MAP", "each cell's map: rotation (default), projective or mobius"),
    Option("noise", NAMES, "LAW", "vmf (default), robust or elliptical"),
    Option("local_noise", SWITCH, "", "give each cell its own noise (default: no)"),
    Option("outliers", SWITCH, "", "infer a share of unrelated responses (default: no)"),
    Option("omega", NUMBER.or_words("auto"), "OMEGA", "transport's regularisation (default auto)"),
    Option("max_k", COUNT, "K", "the most cells, when their number is inferred (default 20)"),
    Option("patience", COUNT, "N", "steps without gain that end the waic search (default 2)"),
)
SAMPLING = (
    Option("sampler", TEXT, "NAME", "auto (default), or sinkhorn for the paper's moves alone"),
    Option("num_chains", COUNT, "N", "chains (default 4)"),
    Option("num_warmup", WHOLE, "N", "sweeps of warm-up (default: automatic)"),
    Option("num_draws", COUNT, "N", "draws kept from each chain (default 300, or 500 if soft)"),
    Option("thin", COUNT, "N", "sweeps between kept draws (default: automatic)"),
    Option("effort", one_of("normal", "thorough"), "EFFORT", "normal (default), or thorough"),
    Option("device", TEXT, "DEVICE", "where chains run, such as cpu or gpu (default: automatic)"),
    KEY,
    PROGRESS,
)
ONE_RUN = (
    Option("prior_only", SWITCH, "", "ignore the responses and sample the prior (default: no)"),
    Option("checkpoint", PATH, "FILE", "save progress here; the same command then resumes"),
)
FITTING = (*MODEL, *SAMPLING, *ONE_RUN)
CHOSEN_BY_AUTO = ("k", "omega", "sampler", "prior_only", "patience")
BLOCKS = (
    Option("tolerance", NUMBER, "MM", "ground is rigid below this many mm/yr (default 1)"),
    Option("blocks", PATH, "KNOWN", "a column of block names, or a GeoJSON file (default: infer)"),
    Option("partition", TEXT, "KIND", "hard or blend, for no smooth field (default: a field)"),
    *(option for option in FITTING if option.name in ("max_k", "checkpoint")),
    *(option for option in SAMPLING if option.name not in CHOSEN_BY_AUTO),
)
PRIOR = (
    Option("concentration", NUMBER, "A", "of the Dirichlet prior on the weights (default 0.5)"),
    Option("min_separation", NUMBER, "RAD", "the least distance between atoms (default 0)"),
    Option("maps", TEXT, "PRIOR", "on the maps: proper (default), centred or flat"),
    Option("map_scale", NUMBER, "RAD", "of the centred prior (default: from the responses)"),
    Option("kappa", NUMBER, "KAPPA", "a known concentration of the noise"),
    Option("kappa_gamma", NUMBERS, "SHAPE,RATE", "a Gamma prior on kappa (default: flat)"),
    Option("max_kappa", NUMBER, "KAPPA", "the upper bound on kappa (default 1e12)"),
    Option("noise_spread", NUMBER, "SD", "of per-cell noise around the pooled (default 0.7)"),
    Option("k_probabilities", NUMBERS, "P,P,...", "of k = 1 to --max-k (default: equal)"),
)


def add_options(parser: argparse.ArgumentParser, groups: Groups) -> None:
    for title, options in groups.items():
        add = parser.add_argument_group(title).add_argument
        for option in options:
            shown: Values = {"metavar": option.metavar, "help": option.help}
            if option.kind is SWITCH:
                add(option.flag, action=argparse.BooleanOptionalAction, help=option.help)
            elif option.positional:
                add(option.name, nargs=None if option.required else "?", **shown)
            else:
                add(option.flag, type=option.kind.from_flag, required=option.required, **shown)


def given(values: Values, *options: Option) -> Values:
    """The keyword arguments that the user set among `options`."""
    return {option.name: values[option.name] for option in options if option.name in values}


def nearest(word: str, known: Iterable[str]) -> str:
    """A suggestion to append to a message, if any known word is close."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.7)
    close = close or [name for name in known if word.lstrip("-").lower() in name]
    return f"; did you mean {close[0]!r}?" if close else ""
