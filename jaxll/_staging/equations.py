"""What the rewriters need to know of a single equation."""

from jax.extend.core import DebugInfo, Jaxpr, JaxprEqn, Literal

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow reciprocal
    reciprocal_root rem round rsqrt select_n sign
    sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)


def alone(equation: JaxprEqn) -> tuple[Jaxpr, list[int]]:
    """The equation as a program, and the places of its inputs among the equation's operands."""
    places = {atom: i for i, atom in enumerate(equation.invars) if not isinstance(atom, Literal)}
    source = DebugInfo("rewritten", "rewritten", None, None)
    jaxpr = Jaxpr([], list(places), equation.outvars, [equation], equation.effects, source)
    return jaxpr, list(places.values())
