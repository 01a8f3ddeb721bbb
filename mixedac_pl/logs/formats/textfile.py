"""Text files in the usual encodings, gzipped or not."""

import io
import re
from functools import partial
from pathlib import Path
from typing import IO

import chardet
import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.limits import check_packing

_MARKED = ("utf-8-sig", "utf-16", "utf-32")
_ENCODINGS = (*_MARKED, "ascii", "utf-8", "utf-16-le", "utf-16-be", "cp1252")
_SAMPLE_BYTES = 2**24
_ACCENT_IN_UTF8 = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80")


class TextFile:
    """A text file with its unpacked ``size``, its counts of ``lines`` and ``quotes``, and its ``start``."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        # A pipe can be read only once.
        source = path if path.is_file() else pa.py_buffer(path.read_bytes())
        with pa.input_stream(source, compression=None) as raw:
            packed, is_gzip = raw.size(), raw.read(2) == b"\x1f\x8b"
        self.name, self.binary = str(path), partial(pa.input_stream, source, compression="gzip" if is_gzip else None)
        self.size = self.lines = self.quotes = 0
        with self.binary() as file:
            sample = block = file.read(_SAMPLE_BYTES)
            while block:
                codes = np.frombuffer(block, np.uint8)
                self.size += len(block)
                self.lines += int(np.count_nonzero(codes == ord("\n")))
                self.quotes += int(np.count_nonzero(codes == ord('"')))
                check_packing(self.name, packed, self.size)
                block = file.read(2**20)
        detected = chardet.detect(sample, max_bytes=_SAMPLE_BYTES, include_encodings=_ENCODINGS)["encoding"]
        found = "utf-8" if detected in (None, "ascii") else str(detected)
        # One option serves the log and the query, so a byte-order mark comes before it.
        self.encoding = found if found.lower() in _MARKED else encoding or found
        is_code_page = not encoding and found == "Windows-1252"
        self.notes = ("The text is not UTF-8, and is read as Windows-1252 (see --encoding).",) * is_code_page
        if is_code_page and _ACCENT_IN_UTF8.search(sample):
            raise InputError(f"{path} is only in part UTF-8. Save all of it so, or name its encoding with --encoding.")
        try:
            self.start = sample[:4096].decode(self.encoding, "replace").lstrip("\ufeff \t\r\n")
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}. Try utf-8, cp1250 or shift_jis.") from None

    def text(self, errors: str = "strict") -> IO[str]:
        """Open its text, with every line end as a line feed."""
        return io.TextIOWrapper(self.binary(), self.encoding, errors)
