"""The forms of a result or a comparison. What draws pages is slow to import, and waits until it is used."""

import os
from typing import Any

from mixedac_pl.report.records import record_of, strict
from mixedac_pl.report.text import summary_text, warnings_text

__all__: list[str] = []


class Shown:
    """Gives ``Findings`` or ``Standings`` their text, JSON, page and folder."""

    def record(self: Any) -> dict[str, Any]:
        """``to_dict``, with its long columns still arrays."""
        return record_of(self)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints. NaN and infinity become None."""
        return strict(self.record())

    def summary(self: Any) -> str:
        """The verdict, the values and the warnings, as text."""
        return f"{summary_text(self)}\n\n{warnings_text(self.warnings)}".rstrip()

    def to_html(self: Any) -> str:
        """The report, as the text of one page."""
        from mixedac_pl.report.page import page

        return page(self)

    def write(self: Any, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what ``--out`` does: the report, the numbers, the models and the settings."""
        from mixedac_pl.results.folder import run_folder, write_run

        with run_folder(folder, overwrite=overwrite) as scratch:
            write_run(self, scratch)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self: Any) -> str:
        from mixedac_pl.report.page import card

        return card(self)
