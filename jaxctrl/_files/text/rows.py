"""Text cut into rows of cells."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxctrl._files.text.cells import is_word
from jaxctrl._files.text.options import COMMA, POINT
from jaxctrl._files.variables import require_small

# A spreadsheet's #DIV/0! or #N/A is a cell, not a comment.
_COMMENT = re.compile(r'\s*(%|//|```|#(?![A-Z/0]+[!?]|N/A))|"[#%] [^"]*"[,;\s]*$')
_REMARK = re.compile(r'(?<=[\d.,;ij)])\s+[#%] +[^\W\d][^"]*$')
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_RULE = re.compile(r"[\s|:+]*[-=]{3}[-=\s|:+]*")
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'^([^#%].*[,;\t])?"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^",;\t]+"([,;\t]|$)')
_SPACED_COMPLEX = re.compile(r"(?<=\d) +([-+]) +(?=[\d.][^ ]*[ij]\b)")
_SPACED_NUMBERS = re.compile(r"\d (?!\d{3}\b) *[-+]?\.?\d")
_DECIMAL_COMMA = re.compile(r"([-+−]?\d+)(?:,(\d+)([eEdD][-+]?\d+)?)?")
_THOUSANDS = re.compile(r"[-+−]?(\d{1,3}|[1-9]\d{0,2}(,\d{3})+)\.\d+")
# Titles may hold any punctuation, so the last few lines tell how a table is written.
SAMPLE = 5


class Row(NamedTuple):
    line: int
    # Without the empty cells at the end, which only `written` counts.
    cells: list[str]
    written: int
    # As R writes a row: its name in quotes, and its numbers without.
    is_named: bool = False

    def without_first(self) -> "Row":
        return Row(self.line, self.cells[1:], self.written - 1)


def content_lines(text: str) -> tuple[dict[int, str], str | None]:
    """The lines that hold something, by number, and the separator if Excel's sep= declares it."""
    lines, declared = {}, None
    for number, line in _records(text):
        if not lines and (match := _DECLARED.fullmatch(line)):
            declared = match[1]
        elif line == '""':  # How pandas writes a gap in a single column.
            lines[number] = line
        elif re.search(r'[^\s,;|"]', line) and not (_COMMENT.match(line) or _RULE.fullmatch(line)):
            lines[number] = _REMARK.sub("", line) if "# " in line or "% " in line else line
    return lines, declared


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines, with those joined that a line break inside a quoted label has parted."""
    lines, start = text.splitlines(), 0
    while start < len(lines):
        end = start + 1
        if lines[start].count('"') % 2 and _OPEN_QUOTE.search(lines[start]):
            later = enumerate(lines[end : end + SAMPLE], end + 1)
            closing = next(((stop, line) for stop, line in later if '"' in line), None)
            end = closing[0] if closing and _CLOSING_QUOTE.match(closing[1]) else end
        yield start + 1, " ".join(lines[start:end])
        start = end


def split_table(path: Path, text: str, decimal: str | None) -> tuple[list[Row], str]:
    """The rows of a table of numbers, and the separator of their cells."""
    lines, separator = content_lines(text)
    if not lines:
        return [], " "
    sample = max(list(lines.values())[: -SAMPLE - 1 : -1], key=_numeric_weight)
    if separator is None:
        separator = _separator(sample, decimal)
        if separator == "\t" and any(map(_has_spaced_numbers, lines.values())):
            separator = " "
        if separator in ", " and decimal is None:
            _require_no_lone_column(path, lines)
    width = len(split_line(path, max(lines), sample, separator).cells)
    # The margins may hold labels.
    require_small((len(lines) - SAMPLE, width - 1), f"The table in {path}")
    rows = [split_line(path, number, line, separator) for number, line in lines.items()]
    return [row for row in rows if row.cells or width == 1], separator


def split_line(path: Path, number: int, line: str, separator: str) -> Row:
    if separator == " ":
        line = line.strip().replace("\t", " ")
        line = _SPACED_COMPLEX.sub(r"\1", line) if " + " in line or " - " in line else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise ValueError(f"Line {number} of {path} is not a row of a table.") from None
    cells = [cell.strip() for cell in cells]
    written = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells, written, line.startswith('"') and line.count('"') == 2)


def _numeric_weight(line: str) -> tuple[bool, float, bool]:
    """Greater for a line of numbers than for a title or a note."""
    digits, letters = len(re.findall(r"\d", line)), len(re.findall(r"[^\W\d_eE]", line))
    ends_in_number = re.search(r'[\d.][ij)]*[\s",;|]*$', line) is not None
    has_several = re.search(r"\d[^\d.]*[\s,;|][^\d]*\d", line[:200]) is not None
    return ends_in_number, min(digits / (letters + 1), 0.5), has_several


def _separator(line: str, decimal: str | None) -> str:
    bare = _QUOTED.sub("0", line)
    # A mark that only letters follow is inside a label.
    if re.search(r";(?!\s*[^\W\d])", bare) or (";" in bare and "," not in bare):
        return ";"
    # A tab at the start is an indent, and one after a comma is padding.
    if re.search(r"[^,\s] *\t+ *\S", bare) or ("\t" in bare.strip() and "," not in bare):
        return "\t"
    if re.search(r"\|\s*[-+−.]?\d[^|]*(\||$)", bare) and ("," not in bare or bare.count("|") > 1):
        return "|"
    # Commas come last because they may be inside the numbers.
    if "," not in bare:
        return " "
    first, *others = bare.split()
    if not others:
        return " " if decimal == "," and bare.count(",") == 1 and '"' not in line else ","
    has_label = "," not in first and (len(others) > 1 or decimal == ",")
    numbers = others if has_label else [first, *others]
    whole = all(_DECIMAL_COMMA.fullmatch(each) or _THOUSANDS.fullmatch(each) for each in numbers)
    return " " if whole else ","


def _has_spaced_numbers(line: str) -> bool:
    """Whether spaces part numbers in a line without words, rather than set thousands apart."""
    return (
        " " in line and bool(_SPACED_NUMBERS.search(line)) and not re.search(r"[^\W\deEdD]", line)
    )


def _require_no_lone_column(path: Path, lines: dict[int, str]) -> None:
    """Refuse two columns that look more like one column with commas inside its numbers."""
    body = {number: line.strip() for number, line in lines.items()}
    titles = []
    for number, line in list(body.items()):
        if re.match(r"[-+−]?\d", line) and not is_word(line.split(",")[0]):
            break
        titles.append(body.pop(number))
    commas = [number for number, line in body.items() if "," in line]
    if not commas or (titles and titles[-1].count(",") == 1):
        return
    where = f"Line {commas[0]} of {path} has {body[commas[0]][:40]!r}, whose comma"
    if all(map(_THOUSANDS.fullmatch, body.values())):
        raise ValueError(
            f"{where} may separate cells or thousands; pass {POINT} for cells, and otherwise "
            "write the numbers without it."
        )
    matches = [_DECIMAL_COMMA.fullmatch(line) for line in body.values()]
    if not all(matches):
        return
    pairs = [(match[1], match[2]) for match in matches if match and match[2]]
    is_odd = any(whole in ("-0", "−0") or re.match(r"0\d|\d{6}", part) for whole, part in pairs)
    # Short whole numbers are far more often cells, and two such lines a square matrix.
    is_long = any(len(part) > 1 and part[-1] != "0" for _, part in pairs)
    signs = is_long + bool(titles) + (len(body) > 2)
    if is_odd or len(pairs) < len(body) or signs > 1:
        raise ValueError(
            f"{where} may mark decimals or separate cells; pass {COMMA} for one column of "
            f"decimals, or {POINT} for two columns."
        )
