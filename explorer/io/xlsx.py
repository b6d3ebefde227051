"""The cells of an xlsx workbook, as text for the table reader."""

import io
import warnings
import zipfile
from typing import Any

from explorer.errors import InputError, shown, suggest
from explorer.io.files import PathLike, read_bytes

_MOST_BYTES = 2**28  # unpacked


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # never mistaken for a number with a thousands separator
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def _sheets(path: PathLike) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    data = io.BytesIO(read_bytes(path, _MOST_BYTES))
    try:
        with zipfile.ZipFile(data) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= _MOST_BYTES:
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(data, read_only=True, data_only=True)
                visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                for sheet in visible:
                    sheet.reset_dimensions()
                return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in visible}
    except Exception as error:  # the library passes on whatever its parsers raise
        raise InputError(f"{path} is not a readable xlsx workbook: {error}.") from None
    raise InputError(f"{path} unpacks to more than {_MOST_BYTES >> 20} MiB. Save it as CSV.")


def read_sheet(path: PathLike, sheet: str | None) -> str:
    """Return the named sheet, or the only one with columns of numbers, with tabs between cells."""
    sheets = _sheets(path)
    if sheet is None:
        filled = [
            name
            for name, rows in sheets.items()
            if sum(sum(isinstance(cell, int | float) for cell in row) > 1 for row in rows) > 1
        ]
        if len(filled) > 1:
            names = ", ".join(map(shown, filled))
            raise InputError(f"{path} has numbers on the sheets {names}. Pick one with --sheet.")
        sheet = (filled or sorted(sheets, key=lambda name: -len(sheets[name])) or [""])[0]
    if sheet not in sheets:
        raise InputError(f"{path} has no sheet {shown(sheet)}. {suggest(sheet, sheets)}")
    return "\n".join("\t".join(map(_text, row)) for row in sheets[sheet])
