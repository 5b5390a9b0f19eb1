"""Text and XML as people save them, read within limits and from this computer alone."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

MOST_BYTES = 100_000_000
MOST_NESTING = 500
"""The depth to which the elements of a file may be nested."""
MOST_OPERANDS = 5000
"""The most operands along one path through a formula. libSBML nests them, and recurses."""
PACKAGES_WITHOUT_EFFECT = ("core", "layout", "render", "groups")
ERRORS_IN_REMARKS = (*range(10401, 10405), *range(10801, 10805))
"""libSBML's numbers for the faults of annotations and notes, which change no result."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*\?>")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)\S* (\w+)")


class UnsupportedError(ValueError, NotImplementedError):
    """A file uses a feature of SBML or PEtab that is not supported. The message names it."""


def refuse_url(name: str) -> None:
    """Raise an error if the name of a file is a URL."""
    if re.match(r"\s*\w{2,}:[/\\]", name):
        raise ValueError(f"{name} is a URL, and nothing is fetched. Download the file first.")


def read_text(path: Path) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or Windows' Western encoding."""
    refuse_url(str(path))
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not an ordinary file. Give the path of one.")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(
            f"{path} is too large. The limit on a file's size is {MOST_BYTES:,} bytes."
        )
    data = path.read_bytes()
    encodings = [name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data.startswith(b"\0") else "utf-16-le"]
    try:
        text = data.decode(encodings[0] if encodings else "utf-8-sig")
    except UnicodeDecodeError:
        # Identifiers and numbers are ASCII, so a wrong guess can spoil only a label.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Unpack it, or save it as text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff")


def read_document(path: Path) -> Any:
    """Return libSBML's document for a file, which has a model of Level 2 or 3 and no errors."""
    body = _DECLARATION.sub(r"\1", read_text(path))
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    _Screening(path).run(text)
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise UnsupportedError(f"{path}: SBML Level 1 is not supported. Convert it to Level 3.")
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in ERRORS_IN_REMARKS:
            message = " ".join(error.getMessage().split())
            raise ValueError(f"{path}, line {error.getLine()}: this is not valid SBML. {message}")
    if document.getModel() is None:
        raise ValueError(f"{path} holds no model.")
    return document


@dataclass
class _OpenElement:
    """An element whose end has not been read, and the operands along a path through it so far."""

    is_operation: bool
    children: int = 0
    most_within: int = 0


class _Screening:
    """A pass over the XML that refuses what must not reach libSBML."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._open = [_OpenElement(False)]
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end

    def run(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise ValueError(f"{self._place()}: this is not valid XML: {cause}.") from None

    def _place(self) -> str:
        return f"{self._path}, line {self._parser.CurrentLineNumber}"

    def _refuse_doctype(self, *declaration: object) -> None:
        raise ValueError(
            f"{self._place()}: a DOCTYPE can declare entities, which are never read. Remove it."
        )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        for match in filter(None, map(_PACKAGE.fullmatch, (name, *attributes))):
            if match[1] not in PACKAGES_WITHOUT_EFFECT and match[2] != "required":
                raise UnsupportedError(
                    f"{self._place()}: the SBML package {match[1]!r} is not supported."
                )
        if len(self._open) > MOST_NESTING:
            raise ValueError(
                f"{self._place()}: elements are nested too deeply. The limit is {MOST_NESTING}."
            )
        self._open[-1].children += 1
        self._open.append(_OpenElement(name.endswith(" apply")))

    def _end(self, name: str) -> None:
        element = self._open.pop()
        operands = element.most_within + element.is_operation * element.children
        if operands > MOST_OPERANDS:
            raise ValueError(
                f"{self._place()}: a formula is too long. The limit is {MOST_OPERANDS:,} operands. "
                "Split it among some assignment rules."
            )
        self._open[-1].most_within = max(self._open[-1].most_within, operands)
