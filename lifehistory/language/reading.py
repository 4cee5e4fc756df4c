"""A model file's bytes as tables, however an editor saved them."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from lifehistory.data.text import decode
from lifehistory.errors import ModelError
from lifehistory.language.syntax import TYPESET, shortened
from lifehistory.limits import MODEL_BYTES

_PIECES = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*)'''
    r"|[“”„](?P<quoted>[^“”„\"\n]*)[“”]"
    r"|(?P<word>[\w\u0300-\u036f]+)"
    r"|[^\x00-\x7f]",
    re.DOTALL,
)


def read_file(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            content = file.read(MODEL_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read the file ({error.strerror}). Check the path.") from None
    if len(content) > MODEL_BYTES:
        raise ModelError(f"A model file may hold {MODEL_BYTES:,} bytes. Put data in files of their own.")
    return decode(content)


def read_tables(text: str) -> dict[str, Any]:
    text = text.removeprefix("\ufeff")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_PIECES.sub(_mended, text))
    except RecursionError:
        raise ModelError(
            "Brackets are nested too deeply for a model file. Check that this is the right file."
        ) from None
    except ValueError as error:
        number, lines = re.search(r"at line (\d+)", str(error)), text.split("\n")
        line = f" in {shortened(lines[int(number[1]) - 1])}" if number and int(number[1]) <= len(lines) else ""
        raise ModelError(
            f"Not valid TOML: {error}{line}. Write each key once, as key = value, with text and formulas in quotes."
        ) from None


def _mended(piece: re.Match[str]) -> str:
    """TOML has no place outside quotes for a Greek key, a typeset minus or a hard space."""
    if piece["kept"]:
        return piece[0]
    if piece["quoted"] is not None:
        return f'"{piece["quoted"]}"'
    if piece["word"]:
        return f'"{piece[0]}"' if piece[0].isidentifier() and not piece[0].isascii() else piece[0]
    return " " if piece[0].isspace() else piece[0].translate(TYPESET)
