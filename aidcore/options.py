"""Validating the sections of a spec, with errors that name the key."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from aidcore.errors import SpecError, suggest


class Options(BaseModel):
    """A section of a spec: it cannot change, and refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, use_attribute_docstrings=True
    )


Section = TypeVar("Section", bound=Options)


def validate(model: type[Section], values: Mapping[str, Any], place: str = "") -> Section:
    """`values` as a `model`, or a SpecError about the first key that is wrong."""
    try:
        return model.model_validate(values)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        key = ".".join([place, *map(str, error["loc"])]).strip(".")
        if error["type"] == "extra_forbidden":
            raise SpecError(
                f"{key}: unknown key. {suggest(str(error['loc'][-1]), model.model_fields)}"
            ) from None
        raise SpecError(f"{key}: {error['msg']}.") from None
