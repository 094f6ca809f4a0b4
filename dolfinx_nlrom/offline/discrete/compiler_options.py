"""The user's options for FFCx and for the C compiler, on their way to DOLFINx."""

from collections.abc import Mapping
from typing import TypeAlias

# The keywords ``form_compiler_options`` and ``jit_options`` of ``fem.form`` and ``fem.Expression``.
CompilerOptions: TypeAlias = Mapping[str, Mapping[str, object] | None]


def copy_options(options: CompilerOptions) -> dict[str, dict[str, object]]:
    """Return the keywords for one call of DOLFINx, which writes to the dicts that it is given."""
    return {keyword: dict(given or {}) for keyword, given in options.items()}
