"""The switch that turns off every rewrite for speed."""

from contextlib import AbstractContextManager

import jax

# JAX's caches know this setting, so the user's own `jit` is traced again when it changes.
_IS_PLAIN = jax.make_user_context(False)


def plain() -> AbstractContextManager[None]:
    """Within `with jaxll.plain():`, calls run their formulas as written, on the same draws.

    They use no rewrite for speed and no compiler option, so they are slower. Their results should
    differ from the usual ones only by rounding. If they do not, trust these, and report it.
    """
    return _IS_PLAIN(True)


def is_plain() -> bool:
    return _IS_PLAIN.value
