"""The keys that every data file takes in a model, and their validation."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lifehistory.data.text import MAX_MEGABYTES
from lifehistory.errors import ModelError, suggest


class TableKeys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    file: str = ""
    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[float | str] | None = None
    gaps: Literal["refuse", "skip"] = "refuse"
    last_line: int | None = Field(None, gt=0)
    max_megabytes: float = Field(MAX_MEGABYTES, gt=0)

    @classmethod
    def checked(cls, spec: Mapping[str, Any]) -> Self:
        for key in spec:
            if key not in cls.model_fields:
                raise ModelError(f"Unknown key {key!r}. {suggest(key, cls.model_fields)}")
        try:
            return cls.model_validate(dict(spec))
        except ValidationError as error:
            key = str(error.errors()[0]["loc"][0])
            if key not in spec:
                raise ModelError(f"The key `{key}` is missing.") from None
            # A key of several types fails once for each of them.
            wishes = dict.fromkeys(e["msg"].removeprefix("Input ") for e in error.errors() if e["loc"][0] == key)
            raise ModelError(f"`{key}` is {spec[key]!r}, but {', or '.join(wishes)}.") from None
