"""The default estimator of another checkout, kept running in one process."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from mixedac_pl.logs import Episodes


class Release:
    """A context in which ``fit`` is answered by the package in ``checkout``."""

    def __init__(self, checkout: Path) -> None:
        self.checkout = checkout.resolve()
        self._process: subprocess.Popen[str] | None = None

    def __enter__(self) -> "Release":
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.terminate()
            self._process.communicate()

    def fit(self, log: Episodes, **asked: Any) -> dict[str, Any]:
        """As ``suite_fit.fit``. The log's empty fields are left out, as the release may not know them."""
        arrays = {field.name: part for field in fields(log) if (part := getattr(log, field.name)) is not None}
        if self._process is None:
            self._start()
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "request.pt"))
            torch.save({"log": arrays, **asked}, path)
            print(json.dumps(path), file=self._process.stdin, flush=True)
            return self._answer()

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-B", str(Path(__file__).resolve().with_name("suite_fit.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": str(self.checkout)},
        )
        if not Path(loaded := self._answer()).resolve().is_relative_to(self.checkout):
            raise SystemExit(f"{self.checkout} holds no mixedac_pl, and {loaded} was loaded in its place.")

    def _answer(self) -> Any:
        if not (line := self._process.stdout.readline()):
            raise SystemExit(f"The release in {self.checkout} stopped. Its own error stands above.")
        return json.loads(line)
