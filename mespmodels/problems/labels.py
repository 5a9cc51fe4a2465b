"""Where the labels were before `mespmodels.gate` took them."""

from typing import Any

from mespmodels.gate import Frame, Labels, is_frame, square

__all__ = ["Frame", "Labels", "is_frame", "unframed_square"]


def unframed_square(C: Any, name: str) -> tuple[Any, list[Any] | None]:
    if not is_frame(C):
        return C, None
    found = square(C, name)
    return found.values, list(found.rows) if found.rows and found.rows == found.columns else None
