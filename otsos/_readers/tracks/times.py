"""When each fix of a track was made."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from otsos._readers.names import entries, words
from otsos._readers.options import Options, option
from otsos._readers.tables.cells import parse_column
from otsos._readers.tables.table import Table

Tracks = Int[np.ndarray, " n"]  # For each fix, the first row of its track.
_Clock = Float[np.ndarray, " n"]
TIME_WORDS = {"time", "date", "datetime", "timestamp"}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_CLOCK = re.compile(r"\d\d?:\d\d")
_PARTS = {
    "date": r"date|(?:date|iso)?time(?:stamp)?|dtg|(?:yy)?yymmdd\w*",
    "year": r"year|yr|yy(?:yy)?",
    "month": r"month|mon?|mm",
    "day": r"day|d[dy]|(?:pos)?doy|dayofyear|[yj]day|yearday|julianday",
    "hour": r"hours?|hr|hh(?:mm(?:ss)?)?|utc|gmt",
    "minute": r"minutes?|min?|mn",
    "second": r"seconds?|sec|ss",
}
# A month's name, a zone's, or AM or PM, is not ISO but leaves no doubt.
_WORDED_TIME = r"(?i)^(?:\d\d?\W?[a-z]{3,9}|[a-z]{3,9}\W+\d\d?)\W*\d{4}|^\d{4}-.*(?:[ap]m|utc|gmt)$"
_ZONE = re.compile(r"(?<=.)(?:utc|gmt|local|z)$")
_COUNTERS = ("t", "epoch", "frame", "step", "jd", "mjd")
_DAY_AND_MONTH = re.compile(r"^(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)\b")
_SECONDS_PER = {"s": 1, "min": 60, "h": 3600, "d": 86400}
DAY = _SECONDS_PER["d"]
_CENTURY = 36_525 * DAY
_LETTERS = {"year": "y", "month": "m", "day": "d", "hour": "H", "minute": "M", "second": "S"}
# Times written as digits alone. The others are tried only where none of the usual ones fits.
_USUAL_DIGITS = ("yyyyddd", "yyyymmdd", "yyyymmddHH", "yyyymmddHHMM", "yyyymmddHHMMSS")
_OTHER_DIGITS = ("mmddyyyy", "ddmmyyyy", "yymmddHH")
_SHORT_DIGITS = ("yymmdd", "ddmmyy", "mmddyy")
# When a part of a time starts again: as a plain number, and in seconds.
_CYCLES = {"month": (12, 360 * DAY), "day": (28, 28 * DAY), "hour": (24, DAY)}


class Times(NamedTuple):
    """The names of the columns, their text, each way to read it, and the lag in the same units."""

    names: str
    texts: list[str]
    clocks: list[_Clock]
    lag: float | None
    is_dated: bool  # The clocks count seconds.
    cycle: float = 0  # When they start again, if they tell only part of a time.


def read_times(table: Table, tracks: Tracks, options: Options) -> Times:
    """Find and parse the times of the fixes."""
    parts = _find_time(table, tracks, options)
    if not parts:
        if options.lag is not None:
            raise table.error(f"a lag needs times; name them with {option('time')}")
        table.cautions.append(f"found no times, so kept the table's order; set {option('time')}")
        return Times("", [], [np.arange(len(tracks), dtype=float)], None, is_dated=False)
    cells = {
        part: [text.removesuffix(".0") for text in table.column(index)]
        for part, index in parts.items()
    }
    (largest, first), unit = next(iter(cells.items())), ""
    if largest == "date" or (len(parts) == 1 and not _CLOCK.match(first[0])):
        is_called_date = "date" in table.keys[parts[largest]]
        clocks, is_dated, unit = _read_one(first, is_called_date)
        if "hour" in parts and is_dated and not np.nansum(clocks[0] % DAY):
            clocks, unit = [days + _time_of_day(cells) for days in clocks], ""
        elif "hour" in parts and is_called_date and not (is_dated or np.nansum(clocks[0] % 1)):
            # A spreadsheet counts its dates in days.
            clocks, is_dated, unit = [clocks[0] * DAY + _time_of_day(cells)], True, "d"
        else:
            parts, cells = {largest: parts[largest]}, {largest: first}
    else:
        clocks, is_dated = [_calendar(cells)], True
    names, texts = table.names(parts.values()), _joined(cells)
    if not (whole := [times for times in clocks if not np.isnan(times).any()]):
        row = max(int(np.argmax(np.isnan(times))) for times in clocks)
        raise table.error(
            f"{names} holds {texts[row][:40]!r}, which is not a time such as 2001-07-04 06:00, or "
            f"a number; mend it, or name another column with {option('time')}",
            row,
        )
    short_years = any((m := _DAY_AND_MONTH.match(text)) and len(m[3]) == 2 for text in texts)
    short_years |= largest in ("date", "year") and len(first[0]) in (1, 2, 6, 8)
    if is_dated and short_years:  # Put each fix in the century nearest to its track.
        whole = [t - _CENTURY * np.round((t - t[tracks]) / _CENTURY) for t in whole]
    cycle = _CYCLES[largest][is_dated] if largest in _CYCLES else 0
    if not is_dated and (table.keys[parts[largest]] == "time" or whole[0].max() > 366):
        cycle = 0  # It counts from the start.
    lag = None if options.lag is None else _lag(table, options.lag, names, is_dated, unit)
    return Times(names, texts, _unbroken(tracks, whole), lag, is_dated, cycle)


def _find_time(table: Table, tracks: Tracks, options: Options) -> dict[str, int]:
    """The column of each part, largest first. A "date" may be a whole time, or a plain number."""
    if options.time is not None:
        columns = [table.find("time", name) for _, name in entries(options.time)]
        named = {_part(table, index): index for index in columns}
        if len(named) == len(columns) and "" not in named:
            return {part: named[part] for part in _PARTS if part in named}
        is_dated = len(columns) < 3 or _part(table, columns[0]) == "date"
        return dict(zip(("date", *_CALENDAR[3:]) if is_dated else _CALENDAR, columns, strict=False))

    parts = [_part(table, index) for index in range(len(table.header))]
    found = {part: parts.index(part) for part in _CALENDAR if part in parts}
    clock = {part: found[part] for part in _CALENDAR[3:] if part in found and "hour" in found}
    dates = [index for index, part in enumerate(parts) if part == "date"]
    plain = [i for i in dates if re.fullmatch(_PARTS["date"], _ZONE.sub("", table.keys[i]))]
    # A date that never changes along a track is that of its launch, say, and not of a fix.
    moving = [i for i in dates if ((c := np.array(table.column(i))) != c[tracks]).any()]
    rivals = [i for i in plain if i in moving] or moving or plain
    rivals = [i for i in rivals if _CLOCK.search(table.rows[0].cells[i])] or rivals
    has_calendar = {"year", "month", "day"} <= set(found)
    if has_calendar and not (len(rivals) == 1 and _CLOCK.search(table.rows[0].cells[rivals[0]])):
        rivals = []
    if not rivals and "day" in found:
        return {part: found[part] for part in _CALENDAR[:3] if part in found} | clock
    counters = [index for name in _COUNTERS for index in table.matches(name)]
    rivals = rivals or (dates if clock else counters or dates)
    if len(rivals) > 1:
        remedy = f"choose, as in {option('time', table.header[rivals[0]])}"
        raise table.error(f"any of {table.names(rivals)} could order the fixes; {remedy}")
    if rivals:
        return {"date": rivals[0]} | clock
    return clock or {part: found[part] for part in _CALENDAR[:2] if part in found}


def _part(table: Table, index: int) -> str:
    key, said = _ZONE.sub("", table.keys[index]), set(words(table.header[index]))
    if key == "mm" and index and _part(table, index - 1) == "hour":
        return "minute"
    part = next((part for part, names in _PARTS.items() if re.fullmatch(names, key)), "")
    if part not in ("", "date") or not (part or said & TIME_WORDS):
        return part
    # A column called time may hold a whole time, or only the time of day.
    is_hours = key == "time" and not np.isnan(_seconds_of_day(table.column(index))).any()
    return "hour" if is_hours or _CLOCK.match(table.rows[0].cells[index]) else "date"


def _joined(cells: dict[str, list[str]]) -> list[str]:
    rows = zip(*cells.values(), strict=True)
    if not {"year", "month", "day"} <= set(cells):
        return [" ".join(parts) for parts in rows]
    padded = ([part.zfill(2) for part in parts] for parts in rows)
    return [f"{'-'.join(parts[:3])} {':'.join(parts[3:])}".strip() for parts in padded]


def _read_one(texts: list[str], is_called_date: bool) -> tuple[list[_Clock], bool, str]:
    """Return every way to read a column, whether it holds dates, and the unit of its last digit."""
    if all(map(str.isdecimal, texts)):
        width = max(map(len, texts))
        for forms in (_USUAL_DIGITS, _OTHER_DIGITS + _SHORT_DIGITS * is_called_date):
            # A spreadsheet drops a leading zero.
            read = {f: _from_digits(texts, f) for f in forms if len(f) - width in (0, width % 2)}
            if valid := {form: times for form, times in read.items() if not np.isnan(times).any()}:
                units = {"h" if f[-1] == "H" else "d" if "H" not in f else "" for f in valid}
                return list(valid.values()), True, units.pop() if len(units) == 1 else ""
    # With a colon it is a time, though it would also parse as an angle.
    numbers = parse_column(["" if ":" in text else text for text in texts])
    if np.isnan(numbers).mean() <= 0.5:
        return [numbers], False, ""
    readings = [[_as_iso(text, day_first) for text in texts] for day_first in (False, True)]
    return list(map(_parse_dates, readings)), True, ""


def _from_digits(texts: list[str], form: str) -> _Clock:
    places = {p: slice(form.find(c), form.rfind(c) + 1) for p, c in _LETTERS.items() if c in form}
    cells = {part: [t.zfill(len(form))[place] for t in texts] for part, place in places.items()}
    # Any other year shows that the digits count something, such as seconds since 1970.
    is_recent = "yyyy" not in form or (min(cells["year"]) >= "1800" and max(cells["year"]) < "2200")
    is_hour = max(cells.get("hour", ["00"])) <= "24"
    return _calendar(cells) if is_recent and is_hour else np.full(len(texts), np.nan)


def _calendar(cells: dict[str, list[str]]) -> _Clock:
    """Seconds, from the parts of a time. With no month, the day is that of the year."""
    size = len(next(iter(cells.values())))
    year, month, day = (
        parse_column(cells[part]) if part in cells else np.full(size, default)
        for part, default in (("year", 2001.0), ("month", 1.0), ("day", 1.0))
    )
    if "year" not in cells and ((month == 2) & (day == 29)).any():
        year -= 1
    valid = np.isin(month, range(1, 13)) & (np.abs(year) < 1e5) & (year % 1 == 0)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(int).astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    start, end = (m.astype("datetime64[D]").astype(float) for m in (months, following))
    if "month" in cells and ((month == 2) & (day == 30)).any() and not (day >= 31).any():
        start = 30 * months.astype(float)  # A climate model's year of 360 days.
    elif "month" in cells:
        valid &= (day >= 1) & (day < end - start + 1)
    fraction = np.round(day % 1 * DAY)
    clock = _time_of_day(cells) if "hour" in cells else fraction
    if np.nansum(fraction):  # It tells the hour too, though less exactly than a clock that agrees.
        clock = np.where(np.abs(clock - fraction) < 60, clock, fraction)
    return np.where(valid, (start + day.clip(-1e9, 1e9) // 1 - 1) * DAY + clock, np.nan)


def _time_of_day(cells: dict[str, list[str]]) -> _Clock:
    seconds = _seconds_of_day(cells["hour"])
    for part, size in (("minute", 60), ("second", 1)):
        if part in cells and not np.nansum(seconds % (60 * size)):
            numbers = parse_column(cells[part])
            seconds = seconds + size * np.where((numbers >= 0) & (numbers <= 60), numbers, np.nan)
    return seconds


def _seconds_of_day(texts: list[str]) -> _Clock:
    """Read 06:30, 6:30 PM, 6.5, 0630 or 063000. What is no time of day gives NaN."""
    if _CLOCK.match(texts[0]):
        # The first entry sets the midnight that the others count from. Hour 24 is the next one.
        days = [f"2000-01-01 {text}".replace("01 24:", "02 00:") for text in ["00:00", *texts]]
        seconds = _parse_dates(days)
        return np.where([bool(_CLOCK.match(t)) for t in texts], seconds[1:] - seconds[0], np.nan)
    numbers = parse_column(texts)
    largest = np.nanmax(numbers, initial=0)
    if largest <= 24 and not re.fullmatch(r"0\d{3,5}", texts[0]):
        return np.where(numbers >= 0, numbers * 3600, np.nan)
    # Other numbers below 86400 could as well count seconds.
    has_seconds = largest > 86400 or all(re.fullmatch(r"\d{6}", text) for text in texts)
    hours, rest = np.divmod(numbers * (1 if has_seconds else 100), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    valid = (numbers % 1 == 0) & (hours >= 0) & (hours <= 24) & (minutes < 60) & (seconds < 60)
    return np.where(valid, hours * 3600 + minutes * 60 + seconds, np.nan)


def _parse_dates(texts: list[str]) -> _Clock:
    """Seconds from the midnight before the earliest time. What is no time gives NaN."""
    import pandas as pd  # Slow to import.

    cells = pd.Series(texts)
    times = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if (worded := times.isna() & cells.str.contains(_WORDED_TIME)).any():
        parsed = pd.to_datetime(cells[worded], format="mixed", utc=True, errors="coerce")
        times = pd.concat([times[~worded], parsed]).sort_index()
    return (times - times.dt.floor("D").min()).dt.total_seconds().to_numpy(float, na_value=np.nan)


def _as_iso(text: str, day_first: bool) -> str:
    if not (match := _DAY_AND_MONTH.match(text)):
        return text.replace("_", " ")  # As weather models write a time.
    month, day = (match[2], match[1]) if day_first else (match[1], match[2])
    year = match[3] if len(match[3]) == 4 else f"20{match[3]}"
    return f"{year}-{month}-{day}{text[match.end() :]}"


def _unbroken(tracks: Tracks, clocks: list[_Clock]) -> list[_Clock]:
    """Rule out a swap of day and month that makes hourly fixes leap a month at midnight."""
    within = np.diff(np.sort(tracks)) == 0
    gaps = [np.diff(times[np.lexsort((times, tracks))])[within] for times in clocks]
    leaps = [np.sum(steps > DAY) for steps in gaps]
    hourly = np.sum((gaps[0] > 0) & (gaps[0] < DAY)) > within.sum() / 2
    return [t for t, n in zip(clocks, leaps, strict=True) if n == min(leaps) or not hourly]


def _lag(table: Table, lag: str | float, names: str, is_dated: bool, unit: str) -> float:
    """Return the lag in the clock's units. A small bare number is in `unit`, if there is one."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(s|min|h|d)?", str(lag).strip())
    if not match or not float(match[1]):
        raise ValueError(f"lag must be a time above 0, such as 24h, 30min, 2d or 10s, not {lag!r}")
    unit = match[2] or (unit if float(match[1]) < 100 else "")
    if is_dated != bool(unit):
        held, lag = ("dates", f"{match[1]}h") if is_dated else ("plain numbers", match[1])
        rule = f"the lag must {'have a' if is_dated else 'have no'} unit"
        raise table.error(f"{names} holds {held}, so {rule}, as in {option('lag', lag)}")
    return float(match[1]) * _SECONDS_PER.get(unit, 1)
