"""Columns of cells as text or numbers. The work is done once for each distinct cell."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions, Ticks
from posl_schemas.errors import PoslError

_MISSING = ("", *"- -- --- \u2013 \u2014 . ? na n/a #n/a <na> nan nat null none \\n missing".split())  # noqa: SIM905
_THOUSANDS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_SIGNS = "[%$\u20ac\u00a3]"  # A column may have one of them throughout.
_EITHER_MARK = "may have a decimal mark or a thousands mark"


@dataclass
class Place:
    """Where cells come from. A column's index holds their line or row numbers."""

    name: str
    rows: str = "row"
    decimal: str | None = "."  # The mark that the format implies, if it does.
    ticks: Ticks | None = None
    marks: set[str] = field(default_factory=set)  # The decimal marks that its numbers have shown.
    doubt: PoslError | None = None  # The first number, like 1.200, that only the rest of the file can settle.

    def settle_marks(self) -> list[str]:
        """Notes, for when all has been read."""
        if self.doubt and "," in self.marks:
            raise self.doubt
        if self.doubt and "." not in self.marks:
            example = str(self.doubt).partition(_EITHER_MARK)[0]
            advice = "; --decimal , takes it for a thousands mark"
            return [f"{example}was read with a decimal point, though nothing else in the file shows one{advice}"]
        return []

    def error(self, cells: pd.Series, wrong: "pd.Series | np.ndarray", cause: str) -> PoslError:
        at = int(np.asarray(wrong).argmax())
        return PoslError(f"{self.name}, {self.rows} {cells.index[at]}: {str(cells.iloc[at])[:80]!r} {cause}")


def distinct(cells: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each cell's code, and each code's trimmed text."""
    codes, values = pd.factorize(cells)
    if values.dtype.kind == "f" and (values % 1 == 0).all() and (abs(values) < 2**53).all():
        values = values.astype("int64")
    # The code of a missing cell is -1, and so picks the last.
    return codes, pd.Series([*values.tolist(), ""], dtype=object).astype(str).str.strip()


def texts(cells: pd.Series) -> pd.Series:
    codes, text = distinct(cells)
    text = text.str.replace(r'^="(.*)"$', r"\1", regex=True)  # How spreadsheets are made to keep leading zeros.
    if not "".join(text.tolist()).isascii():
        text = text.str.normalize("NFC")  # So that an accented id matches, however it was composed.
    return text.take(codes).set_axis(cells.index)


def is_missing(text: pd.Series, options: ReadOptions) -> pd.Series:
    return text.str.lower().isin([*_MISSING, *(word.strip().lower() for word in options.missing)])


def count_filled(cells: pd.Series, options: ReadOptions) -> int:
    if cells.dtype.kind in "fiub":
        return int(cells.notna().sum())
    codes, text = distinct(cells)
    return int((~is_missing(text, options)).to_numpy()[codes].sum())


def lenient_numbers(text: pd.Series) -> np.ndarray:
    """For what is only looked at: either decimal mark will do, and what is no number is NaN."""
    return pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)


def numbers(cells: pd.Series, what: str, place: Place, options: ReadOptions) -> np.ndarray:
    if cells.dtype.kind in "fiub" and not options.missing:
        return cells.to_numpy(float, na_value=np.nan)
    codes, text = distinct(cells)
    missing = is_missing(text, options).to_numpy()
    text = text.mask(missing, "nan").str.replace("\u2212", "-").str.lower().replace({"true": "1", "false": "0"})
    text = text.str.replace("(\\d)[ '\u00a0\u202f\u2019](\\d{3})", r"\1\2", regex=True).str.replace("\u221e", "inf")
    if len(signs := set(re.findall(_SIGNS, "".join(text.tolist())))) == 1:
        text = text.str.replace(signs.pop(), "").str.strip()
    written = np.zeros(len(text), bool)  # A cell that holds a number, and no text, has no marks to misread.
    written[codes] = True if cells.dtype == "str" else [isinstance(cell, str) for cell in cells.tolist()]
    if (options.decimal or _decimal_mark(cells, codes, text, written, what, place, options)) == ",":
        grouped = text.str.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?") & written
        text = text.mask(grouped, text.str.replace(".", "")).str.replace(",", ".")
    else:
        text = text.mask(text.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"), text.str.replace(",", ""))
    wrong = pd.to_numeric(text, errors="coerce").isna().to_numpy() & ~missing
    wrong[wrong] = ~text[wrong].str.fullmatch(r"[-+]?[0-9]+\.?[0-9]*e\+?[0-9]+")  # Overflow, which pandas 2 refuses.
    if wrong.any():
        advice = "; if it means no reading, say so with --missing"
        if text[wrong].str.fullmatch(r"-?[\d.,]+ ?[^\d.,]+").all() and wrong.sum() > 1:
            advice = "; export the numbers without their units, in Grafana by turning off Formatted data"
        raise place.error(cells, wrong[codes], f"is not a valid {what}{advice}")
    return text.to_numpy(object).astype(float)[codes]  # Unlike to_numeric, this is exact to the last digit.


def _decimal_mark(
    cells: pd.Series,
    codes: np.ndarray,
    text: pd.Series,
    written: np.ndarray,
    what: str,
    place: Place,
    options: ReadOptions,
) -> str:
    unsure = text.str.fullmatch(_THOUSANDS).to_numpy(bool) & written
    sure = text[written & ~unsure]
    for mark, shown in ((",", r"[^,]*,\d+(e.*)?|[-+]?[1-9]\d{0,2}(\.\d{3}){2,}"), (".", r".*\.\d+(e.*)?")):
        if sure.str.fullmatch(shown).any():
            place.marks.add(mark)
            return mark
    if not unsure.any():
        return "."
    commas = unsure & text.str.contains(",").to_numpy(bool)
    cause = _EITHER_MARK + ": give --decimal , or --decimal ."
    question = place.error(cells, (commas if commas.any() and place.decimal else unsure)[codes], cause)
    if place.decimal is None or commas.any():
        raise question
    small, (low, high) = text[unsure].astype(float), options.settings.ranges.get(what, (-np.inf, np.inf))
    as_point, as_thousands = small.between(low, high).any(), (1000 * small).between(low, high).any()
    if as_thousands:
        others = pd.to_numeric(text[~unsure], errors="coerce").abs()
        # Among 950 and 980, 1.200 is rather 1200. The bound is halfway, on a log scale.
        if not as_point or others[others > 0].median() > 1000**0.5 * small.abs().median():
            raise question
        place.doubt = place.doubt or question
    return "."


def categories(cells: pd.Series, options: ReadOptions) -> np.ndarray:
    """Text, or NaN. "None" is a category like any other, as of sedation."""
    text = texts(cells)
    return np.where(is_missing(text, options) & (text.str.lower() != "none"), np.nan, text.to_numpy(object))
