"""The library's messages name Python arguments. Here they must name flags that can be used."""

import re

from otsos._cli import options
from otsos._cli.options import Values, as_flag

_FITTERS = {
    "fit": {option.name for option in (*options.READING, *options.FITTING, *options.PRIOR)},
    "blocks": {option.name for option in (*options.VELOCITIES, *options.BLOCKS)},
}
_FITTERS["fit"] |= {"auto", "clockwise", "features"}
_NAMES = [option.name for option in (*options.FITTING, *options.PRIOR)]
_NAMES += ["assignment", "level", "of", "missing", "sigma", "folds"]
_PRIOR = re.compile(r"(?:prior=)?(?:otsos\.)?Prior\((\w+=(?:[^()]|\([^()]*\))*)\)")
_ARGUMENT = re.compile(
    rf"""\botsos\.fit\(x,\ y,\ (?P<call>[^\n]*)\)
    # The readers spell an option both ways, as in: units="degrees" (--units degrees)
    |\b(?P<both>\w+)=(?:".*?"|True)?\s\(--[\w-]+(?:\s(?P<typed>'.*?'(?=\))|[^\s()]+))?\)
    |^(?P<subject>\w\w+|k)(?=\ must\ |\ is\ \d)
    |(?<![\w'"/\\.=-])(?:  # Not inside a flag, a path or quoted text.
        (?P<keyword>{"|".join(_NAMES)})=(?P<value>"[^"]*"|'[^']*'|\.\.\.|\w+(?:\.\d+)?)?
        |(?:otsos\.)?(?P<auto>auto)fit(?![\w/(]|\.\w)
        |(?P<bare>{"|".join(name for name in _NAMES if "_" in name)})(?![\w/]|\.\w|\s=\s)
        # A name that is also a plain word is an argument only in advice.
        |(?:(?<=smaller\s)|(?<=larger\s)|(?<=lower\s)|(?<=raise\s)|(?<=reduce\s)|(?<=fix\s)
            |(?<=\sand\s)|(?<=\sor\s)|(?<=\sout\s)|(?<=number\sfor\s))
            (?P<word>k|thin|omega)\b(?!\s=)
    )""",
    re.VERBOSE,
)
_FEWER_CELLS = re.compile(r"((?:smaller|lower|reduce)\s(?:\w+\sor\s)?)k\b")
# Remedies follow the cause, each after a semicolon or an "or".
_REMEDY = re.compile(r"(?:;|,\sor)\s(?:(?!,\sor\s|\n\n)[^;.]|\.(?=\S))*")
_PHRASES = {
    r"\botsos\.extend\b": "`otsos extend`",
    r"\botsos\.cross_validate\b": "`otsos compare`",
    r"(?<=open it with )otsos\.load\b": "`otsos summary`",
    r'\.cells\[label\]\["matrix"\]': "the output of --json",
}


def as_flags(message: str, values: Values) -> str:
    """Rewrite ``noise="robust"`` as ``--noise robust``, for the command that `values` describe.

    ``values["usable"]`` names the options that it would take. If it opened a saved fit, any others
    are those of the command ``values["fitter"]``. A remedy that neither offers is left out.
    """

    def if_usable(remedy: re.Match[str]) -> str:
        spelled = [_spell(match, values) for match in _ARGUMENT.finditer(remedy[0])]
        return remedy[0] if any(spelled) or not spelled else ""

    message = _PRIOR.sub(r"\1", message)
    if not _flag("k", "", values):
        message = _FEWER_CELLS.sub(r"\1max_k", message)
    if "fitter" not in values and not ("out" in values and "out" in values["usable"]):
        message = message.replace("otsos.extend", "a larger num_draws")  # No fit is saved.
    message = _REMEDY.sub(if_usable, message)
    message = _ARGUMENT.sub(lambda match: _spell(match, values) or match[0], message)
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return message


def _spell(match: re.Match[str], values: Values) -> str | None:
    if match["call"]:
        call = re.sub(
            r"\(([^()]*?),?\)", lambda numbers: numbers[1].replace(" ", ""), match["call"]
        )
        words = re.sub(r"(sigma|features)=\1", r"\1=COLUMNS", call).split(", ")
        # Fits saved in format 3 do not spell out the prior.
        pairs = [word.partition("=")[::2] for word in words if word != "prior=prior"]
        flags = " ".join(_with_value(name, value.strip("\"'")) for name, value in pairs)
        prior = ", with the same flags for the prior" * ("prior=prior" in words)
        reading = {"holdout", *(option.name for option in options.READING)} & values.keys()
        return f"otsos fit FILE {flags}{prior}" + ", and your flags for the data" * bool(reading)
    name = next(filter(None, match.group("both", "subject", "keyword", "auto", "bare", "word")))
    return _flag(name, match["typed"] or (match["value"] or "").strip("\"'"), values)


def _flag(name: str, value: str, values: Values) -> str | None:
    flag = _with_value(name, value)
    if name in values["usable"]:
        clashes = (name, value) == ("effort", "thorough") and "thin" in values
        return flag + " without --thin" * (clashes and values.get("effort") != value)
    if name in _FITTERS.get(values.get("fitter", ""), ()):
        return f"`otsos {values['fitter']} FILE {flag}`"
    return None


def _with_value(name: str, value: str) -> str:
    if value == "False":
        return as_flag(f"no_{name}")
    return as_flag(name) if value in ("", "...", "True") else f"{as_flag(name)} {value}"
