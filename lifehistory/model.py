"""A model as its author wrote it, checked, with the data files that it names."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lifehistory.data.text import read_bytes
from lifehistory.errors import ModelError, suggest
from lifehistory.language.reading import read_file, read_tables
from lifehistory.language.resolve import number, resolve
from lifehistory.language.schema import FORMAT, at


class Model:
    """A life history. The keywords are the keys of a model file, and a formula may be a plain function.

    A model never changes: each `with_` method returns a new one.
    """

    def __init__(self, **tables: Any) -> None:
        self._build({"format": FORMAT, **tables}, "", Path.cwd(), {})

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Reads a model file. Data files are found from its folder."""
        model = cls.__new__(cls)
        model.origin = str(path)
        with model.blamed():
            spec = read_tables(read_file(Path(path)))
        model._build({"name": Path(path).stem} | spec, str(path), Path(path).absolute().parent, {})
        return model

    @classmethod
    def from_toml(cls, text: str, files: Mapping[str, bytes] | None = None) -> Self:
        """Reads the text of a model file. Data files come from `files`, or else from the current folder."""
        model = cls.__new__(cls)
        model._build(read_tables(text), "", Path.cwd(), files or {})
        return model

    def _build(self, spec: Mapping[str, Any], origin: str, folder: Path, files: Mapping[str, bytes]) -> None:
        self.origin, self._folder = origin, folder
        self._files: dict[str, bytes] = {}

        def content(table: Mapping[str, Any]) -> bytes:
            name = table.get("file")
            if not isinstance(name, str):
                raise ModelError('Name the data file, as in file = "data.csv".')
            if name not in self._files:
                self._files[name] = (
                    files[name] if name in files else _read_data(folder / name.replace("\\", "/"), table)
                )
            return self._files[name]

        with self.blamed():
            self._spec: dict[str, Any] = _plain(spec, "")
            self.life = resolve(self._spec, content)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Puts the model's file in front of any complaint from the block."""
        try:
            yield
        except ModelError as error:
            raise ModelError(f"{self.origin}: {error}" if self.origin else str(error)) from None

    @property
    def name(self) -> str:
        return self.life.name or "model"

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self.life.parameters)

    @property
    def spec(self) -> dict[str, Any]:
        """A copy of the model file's tables."""
        return copy.deepcopy(self._spec)

    @property
    def files(self) -> dict[str, bytes]:
        """The data files, as they were when the model was read."""
        return dict(self._files)

    def with_spec(self, spec: Mapping[str, Any]) -> Self:
        """The model that other tables describe, with the same data files."""
        model = copy.copy(self)
        model._build(spec, self.origin, self._folder, self._files)
        return model

    def with_parameters(self, values: Mapping[str, float | str] | None = None, /, **more: float | str) -> Self:
        """The same model with other values of some parameters. Nothing is compiled again."""
        parameters = self.parameters
        for name, value in {**(values or {}), **more}.items():
            with self.blamed(), at(f"setting {name}"):
                if name not in parameters:
                    raise ModelError(f"There is no parameter '{name}'. {suggest(name, parameters)}")
                parameters[name] = number(_plain(value, name))
        model = copy.copy(self)
        model._spec = self._spec | {"parameters": parameters}
        model.life = replace(self.life, parameters=parameters)
        return model

    def with_outputs(self, outputs: Mapping[str, Any]) -> Self:
        """The same model with more outputs."""
        return self.with_spec(self._spec | {"outputs": {**self._spec.get("outputs", {}), **outputs}})

    def to_toml(self) -> str:
        """The text of a model file that gives this model."""
        import tomli_w

        return tomli_w.dumps(self._spec)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}>"


def _read_data(path: Path, table: Mapping[str, Any]) -> bytes:
    # A limit of the wrong type is reported by the table's reader.
    limit = table.get("max_megabytes")
    return read_bytes(path, limit) if isinstance(limit, int | float) else read_bytes(path)


def _plain(value: Any, key: str, depth: int = 0) -> Any:
    """A copy that holds only what TOML can: functions become formulas, and None means that a key is left out."""
    if depth > 20:
        raise ModelError(f"{key}: Tables are nested too deeply. Check the brackets.")
    if isinstance(value, Mapping):
        inner = {str(name): item for name, item in value.items() if item is not None}
        return {name: _plain(item, f"{key}.{name}".lstrip("."), depth + 1) for name, item in inner.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item, f"{key}[{index}]", depth + 1) for index, item in enumerate(value, 1)]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value):
        from lifehistory.language.tracing import formula

        with at(key):
            return formula(value)
    return value
