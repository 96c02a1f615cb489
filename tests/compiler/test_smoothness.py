"""Every operation of the installed JAX has been judged."""

import subprocess
import sys

import jax
import pytest

from jaxll._compiler.analysis.smoothness import KNOWN

# These are rightly taken to jump.
JUMPING = """argmax argmin atan2 atan2pi le_to lt_to random_poisson rem select_and_gather_add
    select_and_scatter select_and_scatter_add"""
# These take no real number, so they are never asked about.
DISCRETE = """after_all and axis_index clz create_token dim_as_value dimension_size empty empty2
    iota iota_2x32_shape lu_pivots_to_permutation mulhi not or philox2x32 philox4x32 platform_index
    population_count pxor random_bits random_clone random_fold_in random_seed random_split
    random_unwrap random_wrap raw_bits reduce_and reduce_or reduce_xor rng_bit_generator shift_left
    shift_right_arithmetic shift_right_logical threefry2x32 threefry4x32 xor"""
# These serve JAX's own machinery, devices or attention. Taking them to jump is safe.
OTHERS = """accum_grad_in_ref addupdate bias_bwd bias_fwd box_get box_set call_exported
    call_hi_primitive call_hi_primitive_linearized check core_map create_linear cudnn_fusion
    custom_jvp_call_jaxpr custom_lin custom_partitioning custom_transpose_call dce_sink
    debug_callback debug_print eigh_jacobi empty_ref free_ref freeze from_edtype full_to_shard get
    inspect_sharding log_extend log_read new_box new_log new_ref pbroadcast_dynamic pgather pin
    pmax_scatter pmin_scatter precv preduced psend reduced_vary_cast reduced_vary_cast_p relayout
    rng_uniform run_state shape_assertion shard_to_full swap to_edtype unpin unreachable
    vary_unreduced_cast vary_unreduced_cast_p with_memory_space_constraint xla_pmap"""
OTHER_FAMILIES = (
    "all_gather_",
    "dot_general_ext",
    "dot_product_attention_",
    "scaled_",
    "unreduced_",
)
# In a process of its own, the list does not depend on what other tests have imported.
LISTING = """
import gc, jax.scipy.linalg, jax.scipy.special, jax.extend.core as core
print(*(each.name for each in gc.get_objects() if isinstance(each, core.Primitive)))
"""


def primitives_of_jax():
    return set(subprocess.check_output([sys.executable, "-c", LISTING], text=True).split())


@pytest.mark.portable
def test_no_operation_of_jax_is_left_unjudged():
    judged = {*KNOWN, *f"{JUMPING} {DISCRETE} {OTHERS}".split()}
    new = {
        name
        for name in primitives_of_jax() - judged
        if not (name.startswith(OTHER_FAMILIES) or name.endswith(("_start", "_done")))
    }
    assert not new, (
        f"JAX {jax.__version__} has {sorted(new)}, which are taken to jump. List each that is "
        "continuous in analysis/smoothness.py, and the others here."
    )
