"""Text files in any encoding, gzipped or not."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import IO, Any

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.archives import damage_reported
from mixedac_pl.logs.limits import check_packing

_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


class TextFile:
    """A text file that may be gzipped, checked from end to end so that its encoding and size are known."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.name, self._path = str(path), path
        # A pipe can be read only once.
        self._piped = None if path.is_file() else path.read_bytes()
        with self._raw() as file:
            self._gzipped = file.read(2) == b"\x1f\x8b"
        self.notes: tuple[str, ...] = ()
        self.size = self.lines = self.longest_line = 0
        self._mostly_utf8 = False
        with damage_reported(path):
            self.encoding = self._find_encoding(encoding)

    def _raw(self) -> IO[bytes]:
        return self._path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    def binary(self) -> Any:
        """Open its unpacked bytes."""
        if not self._gzipped:
            return self._raw()
        return gzip.open(self._path if self._piped is None else self._raw())

    def text(self) -> IO[str]:
        """Open its text, with line ends as they are."""
        return io.TextIOWrapper(self.binary(), self.encoding, newline="")

    def is_json(self) -> bool:
        """Whether it begins as JSON does."""
        with self.text() as text:
            return re.match(r'[\s\ufeff]*(\{\s*["}]|\[\s*[{\[\]])', text.read(4096)) is not None

    def _find_encoding(self, given: str | None) -> str:
        with self.binary() as file:
            start = file.read(4096)
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        if not (marked or given) and start.count(0) > len(start) / 4:
            marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        for encoding in [stated] if (stated := marked or given) else ["utf-8", "cp1252"]:
            if (line := self._first_bad_line(encoding)) is None:
                if encoding == "cp1252" and not given:
                    self.notes = ("The text is not UTF-8, and is read as Windows-1252 (see --encoding).",)
                return encoding
            if self._mostly_utf8:
                break
        raise InputError(
            f"{self.name}, line {line}: this is not {stated or 'UTF-8'} text, or has a NUL character. If the file is a "
            "complete text file, name its encoding with --encoding, or save it as UTF-8."
        )

    def _first_bad_line(self, encoding: str) -> int | None:
        try:
            "".encode(encoding)
            decoder = codecs.getincrementaldecoder(encoding)()
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}. Try utf-8, cp1250 or shift_jis.") from None
        packed = self._path.stat().st_size if self._piped is None else len(self._piped)
        self.size, lines, unbroken, has_accents = 0, 1, 0, False
        with self.binary() as file:
            while True:
                block = file.read(2**20)
                self.size += len(block)
                check_packing(self.name, packed, self.size)
                try:
                    decoded = decoder.decode(block, final=not block)
                except UnicodeError as error:
                    # One stray byte must not turn every other accent of a UTF-8 file into two characters.
                    accents = re.findall(r"[^\0-\x7f]", block.decode("utf-8", "replace"))
                    self._mostly_utf8 = has_accents or 2 * accents.count("\ufffd") < len(accents)
                    return lines + block[: getattr(error, "start", 0)].count(b"\n")
                if "\0" in decoded:
                    return lines + decoded[: decoded.index("\0")].count("\n")
                if not block:
                    self.lines = lines
                    return None
                lines, has_accents = lines + decoded.count("\n"), has_accents or not decoded.isascii()
                unbroken = 0 if "\n" in decoded or "\r" in decoded else unbroken + len(block)
                self.longest_line = max(self.longest_line, unbroken)
