"""A call of each public function of `jax.numpy` and `jax.lax`, or why no model would make one.

Each call is made of a state x of three different numbers between 0 and 1.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MODULES = {
    "numpy": jnp,
    "numpy.linalg": jnp.linalg,
    "numpy.fft": jnp.fft,
    "lax": lax,
    "lax.linalg": lax.linalg,
}
KNOTS = np.array([0.0, 0.25, 0.5, 1.0])


def whole(x):
    return (10 * x).astype("int32")


def bits(x):
    return whole(x).astype("uint32")


def order(x):
    return jnp.argsort(x).astype("int32")


def flags(x):
    return x > 0.4


def phasor(x):
    return x + 1j * x[::-1]


def matrix(x):
    """Positive definite, with different eigenvalues."""
    return jnp.outer(x, x) + jnp.diag(1 + x)


def cube(x):
    return matrix(x)[None] * x[:, None, None]


def image(x):
    return matrix(x)[None, None]


_ROWS = lax.GatherDimensionNumbers((), (0,), (0,))
_PLACES = lax.ScatterDimensionNumbers((), (0,), (0,))
_INNER = (((0,), (0,)), ((), ()))


def _root(f, x):
    def newton(g, y):
        return lax.fori_loop(0, 30, lambda _, y: y - g(y) / jax.grad(g)(y), y)

    return f(lambda y: y**3 + y - x[0], x[1], newton, lambda g, y: y / g(1.0))


# For each module: the functions that take the same arguments, and the call.
_CALLS = {
    "numpy": {
        """abs absolute acos all amax amin any arccos arcsin arcsinh arctan arctanh argmax argmin
        argsort array asarray asin asinh atan atanh atleast_1d atleast_2d atleast_3d average cbrt
        ceil copy cos cosh count_nonzero cumprod cumsum cumulative_prod cumulative_sum deg2rad
        degrees diag diagflat diff ediff1d exp exp2 expm1 fabs fix flip floor frexp gradient i0
        isfinite isinf isnan isneginf isposinf log log10 log1p log2 max mean median min minmax modf
        nan_to_num nanargmax nanargmin nancumprod nancumsum nanmax nanmean nanmedian nanmin nanprod
        nanstd nansum nanvar negative ones_like poly polyder polyint positive prod ptp rad2deg
        radians ravel reciprocal rint round sign signbit sin sinc sinh sort spacing sqrt square
        squeeze std sum tan tanh trapezoid trunc unstack unwrap vander var zeros_like
        histogram histogram_bin_edges""": lambda f, x: f(x),
        "acosh arccosh": lambda f, x: f(1 + x),
        """add allclose append arctan2 array_equal array_equiv atan2 broadcast_arrays convolve
        copysign correlate cross divide divmod dot equal float_power floor_divide fmax fmin fmod
        greater greater_equal heaviside histogram2d hypot inner isclose isin kron less less_equal
        logaddexp logaddexp2 matmul maximum meshgrid minimum mod multiply nextafter not_equal outer
        polyadd polydiv polymul polysub polyval pow power remainder subtract true_divide vdot
        vecdot""": lambda f, x: f(x, 0.9 * x[::-1]),
        "angle conj conjugate imag iscomplex isreal real sort_complex": lambda f, x: f(phasor(x)),
        """corrcoef cov diagonal fliplr flipud matrix_transpose rot90 trace transpose tril triu
        diag_indices_from tril_indices_from triu_indices_from""": lambda f, x: f(matrix(x)),
        "bitwise_count bitwise_invert bitwise_not invert": lambda f, x: f(whole(x)),
        """bitwise_and bitwise_left_shift bitwise_or bitwise_right_shift bitwise_xor gcd lcm
        left_shift right_shift ix_""": lambda f, x: f(whole(x), order(x) + 1),
        "logical_not packbits": lambda f, x: f(flags(x)),
        "logical_and logical_or logical_xor": lambda f, x: f(flags(x), x > 0.6),
        """block column_stack concat concatenate dstack hstack lexsort stack
        vstack""": lambda f, x: f([x, x**2]),
        """argpartition around array_split delete full_like hsplit pad partition repeat roll split
        top_k""": lambda f, x: f(x, 1),
        "tile resize": lambda f, x: f(x, 2),
        "nanpercentile nanquantile percentile quantile": lambda f, x: f(x, 0.3),
        "argwhere flatnonzero nonzero": lambda f, x: f(flags(x), size=2),
        """unique unique_all unique_counts unique_inverse
        unique_values""": lambda f, x: f(whole(x), size=3),
        "intersect1d setdiff1d setxor1d union1d": lambda f, x: f(whole(x), order(x) + 2, size=3),
        "bartlett blackman hamming hanning arange ones zeros": lambda f, x: x * f(3),
        "eye identity tri": lambda f, x: f(3) @ x,
        "diag_indices tril_indices triu_indices": lambda f, x: matrix(x)[f(3)],
        "geomspace linspace logspace": lambda f, x: f(x[0], x[1], 3),
        "matvec vecmat": lambda f, x: f(matrix(x), matrix(x)),
        "moveaxis swapaxes": lambda f, x: f(matrix(x), 0, 1),
        "dsplit vsplit rollaxis expand_dims": lambda f, x: f(cube(x), 1),
        "take": lambda f, x: f(x, order(x)),
        "take_along_axis": lambda f, x: f(x, order(x), 0),
        "ldexp": lambda f, x: f(x, order(x)),
        "compress extract": lambda f, x: f(flags(x), x, size=2),
        "apply_along_axis": lambda f, x: f(jnp.sum, 0, matrix(x)),
        "apply_over_axes": lambda f, x: f(jnp.sum, matrix(x), [0]),
        "astype": lambda f, x: f(10 * x, "int32"),
        "bincount": lambda f, x: f(order(x), x, length=3),
        "broadcast_to": lambda f, x: f(x, (2, 3)),
        "choose": lambda f, x: f(order(x), [x, x**2, x**3], mode="clip"),
        "clip": lambda f, x: f(x, 0.35, 0.6),
        "digitize": lambda f, x: f(x, KNOTS),
        "einsum": lambda f, x: f("i,ij,j", x, matrix(x), x),
        "fill_diagonal": lambda f, x: f(matrix(x), x, inplace=False),
        "fromfunction": lambda f, x: f(lambda i: i * x[0], (3,)),
        "frompyfunc": lambda f, x: f(lambda a, b: a * b + a, 2, 1).accumulate(x),
        "full": lambda f, x: f(3, x[0]),
        "histogramdd": lambda f, x: f(matrix(x)[:, :2], 2),
        "indices": lambda f, x: f((3,))[0] * x,
        "insert": lambda f, x: f(x, 1, x[2]),
        "interp": lambda f, x: f(x, KNOTS, np.cos(KNOTS)),
        "kaiser": lambda f, x: f(3, x[0]),
        "mask_indices": lambda f, x: matrix(x)[f(3, jnp.triu, size=6)],
        "permute_dims": lambda f, x: f(cube(x), (2, 0, 1)),
        "piecewise": lambda f, x: f(x, [flags(x)], [jnp.sin, jnp.cos]),
        "place": lambda f, x: f(x, flags(x), x**2, inplace=False),
        "polyfit": lambda f, x: f(x, x**2, 1),
        "put": lambda f, x: f(x, order(x), x**2, inplace=False),
        "put_along_axis": lambda f, x: f(x, order(x), x**2, 0, inplace=False),
        "ravel_multi_index": lambda f, x: f((order(x), order(x)), (3, 3), mode="clip"),
        "reshape": lambda f, x: f(matrix(x) * x[None], 9, order="F"),
        "roots": lambda f, x: abs(f(x, strip_zeros=False)),
        "searchsorted": lambda f, x: f(KNOTS, x),
        "select": lambda f, x: f([flags(x)], [x], 0.1),
        "tensordot": lambda f, x: f(cube(x), matrix(x)),
        "unpackbits": lambda f, x: f(whole(x).astype("uint8")),
        "unravel_index": lambda f, x: f(whole(x), (3, 4)),
        "vectorize": lambda f, x: f(jnp.dot, signature="(n),(n)->()")(matrix(x), x),
        "where": lambda f, x: f(flags(x), x, x**2),
    },
    "numpy.linalg": {
        """cholesky cond det diagonal eigh eigvals eigvalsh inv matrix_norm matrix_rank
        matrix_transpose norm pinv qr slogdet svd svdvals trace
        vector_norm""": lambda f, x: f(matrix(x)),
        "eig": lambda f, x: abs(f(matrix(x))[1]),
        "cross outer vecdot": lambda f, x: f(x, x**2),
        "lstsq matmul solve tensorsolve": lambda f, x: f(matrix(x), x),
        "matrix_power": lambda f, x: f(matrix(x), 3),
        "multi_dot": lambda f, x: f([x, matrix(x), x]),
        "tensordot": lambda f, x: f(cube(x), matrix(x)),
        "tensorinv": lambda f, x: f(matrix(x), 1),
    },
    "numpy.fft": {
        """fft fft2 fftn fftshift hfft ifft ifft2 ifftn ifftshift ihfft irfft irfft2 irfftn rfft
        rfft2 rfftn""": lambda f, x: f(matrix(x)),
        "fftfreq rfftfreq": lambda f, x: f(3) * x[0],
    },
    "lax": {
        """abs acos acospi asin asinh asinpi atan atanh atanpi bessel_i0e bessel_i1e cbrt ceil cos
        cosh cospi cumlogsumexp cummax cummin cumprod cumsum digamma erf erf_inv erfc exp exp2
        exp2m1 expm1 floor is_finite lgamma log log1p log2 log2p1 logistic neg one_minus_square
        optimization_barrier reciprocal round rsqrt sign sin sinh sinpi sort sqrt square stage
        stop_gradient tan tanh tanpi unstack""": lambda f, x: f(x),
        "acosh": lambda f, x: f(1 + x),
        """add atan2 atan2pi broadcast_like complex div dot eq ge gt igamma igamma_grad_a igammac le
        lt max min mul ne nextafter pow random_gamma_grad rem sort_key_val
        sub""": lambda f, x: f(x, 0.9 * x[::-1]),
        "betainc clamp fma fmuladd": lambda f, x: f(x**2, x[::-1], x),
        "conj imag real": lambda f, x: f(phasor(x)),
        "bitwise_not clz population_count": lambda f, x: f(whole(x)),
        """bitwise_and bitwise_or bitwise_xor mulhi shift_left shift_right_arithmetic
        shift_right_logical""": lambda f, x: f(whole(x), order(x)),
        "reduce_max reduce_min reduce_prod reduce_sum rev expand_dims": lambda f, x: f(x, (0,)),
        "reduce_and reduce_or reduce_xor": lambda f, x: f(flags(x), (0,)),
        """approx_max_k approx_min_k broadcast_to_rank full_like index_in_dim integer_pow
        top_k""": lambda f, x: f(x, 2),
        "argmax argmin": lambda f, x: f(x, 0, "int32"),
        "broadcast tile": lambda f, x: f(x, (2,)),
        "concatenate stack": lambda f, x: f([x, x**2], 0),
        """scatter scatter_add scatter_max scatter_min
        scatter_sub""": lambda f, x: f(x, order(x)[:2, None], x[:2] ** 0.5, _PLACES),
        "scatter_mul": lambda f, x: f(x, order(x)[:, None], x, _PLACES, unique_indices=True),
        "scatter_apply": lambda f, x: f(x, order(x)[:2, None], jnp.sin, _PLACES, update_shape=(2,)),
        "conv conv_general_dilated conv_transpose": lambda f, x: f(
            *[image(x)] * 2, (1, 1), "SAME", **_LAYOUT.get(f.__name__, {})
        ),
        "conv_general_dilated_local": lambda f, x: f(
            x[None, None], matrix(x)[None, :2, :2], (1,), "VALID", (2,)
        ),
        "conv_general_dilated_patches": lambda f, x: f(image(x), (2, 2), (1, 1), "VALID"),
        "conv_with_general_padding": lambda f, x: f(
            *[image(x)] * 2, (1, 1), [(1, 1)] * 2, None, None
        ),
        "associative_scan": lambda f, x: f(jnp.multiply, x),
        "batch_matmul": lambda f, x: f(cube(x), cube(x)),
        "bitcast_convert_type": lambda f, x: f(whole(x), "uint8"),
        "block_slice": lambda f, x: f(x, (1,), (order(x)[1],)),
        "block_update": lambda f, x: f(x, x[:1] ** 2, (order(x)[1],)),
        "broadcast_in_dim": lambda f, x: f(x, (3, 2), (0,)),
        "broadcasted_iota": lambda f, x: f(x.dtype, (3, 3), 1) @ x,
        "collapse": lambda f, x: f(cube(x), 0, 2),
        "cond": lambda f, x: f(x[0] > 0.3, jnp.sin, jnp.cos, x),
        "convert_element_type": lambda f, x: f(10 * x, "int32"),
        "custom_linear_solve": lambda f, x: f(
            lambda v: (1 + x) * v, x, lambda _, b: b / (1 + x), symmetric=True
        ),
        "custom_root": _root,
        "dot_general": lambda f, x: f(matrix(x), x, _INNER),
        "dynamic_index_in_dim": lambda f, x: f(x, order(x)[0]),
        "dynamic_slice": lambda f, x: f(x, [order(x)[1]], [2]),
        "dynamic_slice_in_dim": lambda f, x: f(x, order(x)[1], 2),
        "dynamic_update_index_in_dim dynamic_update_slice_in_dim": lambda f, x: f(
            x, x[:1] ** 2, order(x)[1], 0
        ),
        "dynamic_update_slice": lambda f, x: f(x, x[:2] ** 2, [order(x)[1]]),
        "fft": lambda f, x: f(phasor(x), lax.FftType.FFT, (3,)),
        "fori_loop": lambda f, x: f(0, 3, lambda i, y: jnp.sin(y) + x[i], x),
        "full": lambda f, x: f((2,), x[0]),
        "gather": lambda f, x: f(x, order(x)[:, None], _ROWS, (1,)),
        "index_take": lambda f, x: f(x, (order(x),), (0,)),
        "iota": lambda f, x: f(x.dtype, 3) * x,
        "map": lambda f, x: f(jnp.sin, x),
        "nd_loop": lambda f, x: f((2, 3), lambda i, j, y: jnp.sin(y) + x[j], x),
        "pad": lambda f, x: f(x, x[0], [(1, -1, 1)]),
        "platform_dependent": lambda f, x: f(x, cpu=jnp.sin, default=jnp.cos),
        "polygamma": lambda f, x: f(jnp.ones_like(x), 1 + x),
        "polynomial": lambda f, x: f(x, list(np.linspace(0, 1, 10))),
        "reduce": lambda f, x: f(x, np.zeros((), x.dtype), lambda a, b: a + b + a * b, (0,)),
        "reduce_precision": lambda f, x: f(x, 5, 3),
        "reduce_window": lambda f, x: f(x, 0.0, lax.add, (2,), (1,), "SAME"),
        "reshape": lambda f, x: f(matrix(x) * x[None], (9,), (1, 0)),
        "scan": lambda f, x: f(lambda c, y: (c * y + 1, c), x[0], x),
        "select select_n": lambda f, x: f(flags(x), x, x**2),
        "shape_as_value": lambda f, x: f(x.shape) * x[0],
        "slice": lambda f, x: f(x, (0,), (3,), (2,)),
        "slice_in_dim": lambda f, x: f(x, 1, 3),
        "split": lambda f, x: f(x, (1, 2)),
        "squeeze": lambda f, x: f(x[None], (0,)),
        "switch": lambda f, x: f(order(x)[0], [jnp.sin, jnp.cos, jnp.exp], x),
        "transpose": lambda f, x: f(cube(x), (2, 0, 1)),
        "while_loop": lambda f, x: f(lambda y: y.sum() < 3, lambda y: 1.5 * y, x),
        "zeta": lambda f, x: f(2 + x, 1 + x),
    },
    "lax.linalg": {
        "cholesky eigh hessenberg lu qdwh qr svd tridiagonal": lambda f, x: f(matrix(x)),
        "eig schur": lambda f, x: abs(f(matrix(x))[0]),
        "householder_product": lambda f, x: f(matrix(x), x),
        "lu_pivots_to_permutation": lambda f, x: f(order(x), 3),
        "ormqr": lambda f, x: f(matrix(x), x, matrix(x)),
        "symmetric_product": lambda f, x: f(matrix(x), matrix(x), symmetrize_output=True),
        "triangular_solve": lambda f, x: f(matrix(x), matrix(x)),
        "tridiagonal_solve": lambda f, x: f(x.at[0].set(0), 3 + x, x.at[2].set(0), x[:, None]),
    },
}
_LAYOUT = {"conv_transpose": {"dimension_numbers": ("NCHW", "OIHW", "NCHW")}}

_UNFIT = {
    "They read or write files, text or other libraries' arrays": {
        "numpy": """array_repr array_str from_dlpack frombuffer fromfile fromiter fromstring
        get_printoptions load printoptions save savez set_printoptions""",
    },
    "They give shapes or types, and leave nothing in a trace": {
        "numpy": """broadcast_shapes can_cast einsum_path iscomplexobj isdtype isrealobj isscalar
        issubdtype iterable ndim promote_types result_type shape size""",
        "lax": """broadcast_shapes conv_dimension_numbers conv_general_permutations
        conv_general_shape_tuple conv_shape_tuple conv_transpose_shape_tuple dtype padtype_to_pads
        reduce_window_shape_tuple""",
    },
    "Their results are not fixed by their arguments, or have no fixed shape": {
        "numpy": "empty empty_like trim_zeros",
        "lax": "empty rng_bit_generator rng_uniform",
    },
    "They need named axes or a mesh": {
        "lax": """all_gather all_gather_invariant all_to_all axis_index axis_size pbroadcast pcast
        pmax pmean pmin ppermute precv psend pshuffle psum psum_scatter psum_scatter_start
        pswapaxes pvary ragged_all_to_all with_sharding_constraint""",
    },
    "JAX cannot map them over paths": {
        "lax": "composite ragged_dot ragged_dot_general",
        "lax.linalg": "cholesky_update",
    },
    "They order effects, or need an accelerator's number formats": {
        "lax": "after_all create_token dce_sink dot_general_ext scaled_dot",
    },
}


def _functions_of(module):
    found = ((name, vars(module)[name]) for name in vars(module) if not name.startswith("_"))
    homes = {name: str(getattr(each, "__module__", "")) for name, each in found if callable(each)}
    return {
        name
        for name, home in homes.items()
        if not (isinstance(getattr(module, name), type) or home == "typing" or name[0].isupper())
    }


PUBLIC = {f"{key}.{name}" for key, module in MODULES.items() for name in _functions_of(module)}
UNFIT = {f"{key}.{name}" for each in _UNFIT.values() for key in each for name in each[key].split()}
CALLS = {
    f"{key}.{name}": partial(call, getattr(MODULES[key], name))
    for key, calls in _CALLS.items()
    for names, call in calls.items()
    for name in names.split()
    if f"{key}.{name}" in PUBLIC
}
