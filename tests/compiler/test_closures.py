from functools import partial
from types import ModuleType, SimpleNamespace

import jax
import numpy as np
import pytest

from jaxll._compiler.cache.closures import constants_of

TABLE, RECORD = np.ones(3), np.zeros(3)
MODULE, NAMESPACE = ModuleType("settings"), SimpleNamespace(table=TABLE, record=RECORD)
vars(MODULE).update(table=TABLE, record=RECORD)
NESTED = {"tables": [(TABLE,)]}


class Base:
    def scaled(self, x):
        return x * self.table

    @property
    def table(self):
        return self._inner.table


class Model(Base):
    def __init__(self):
        self._inner, self.record = NAMESPACE, RECORD

    def __call__(self, x):
        return self.scaled(x)


def closure(table):
    return lambda x: x * table


HOLDERS = {
    "global": lambda x: [x * TABLE for _ in range(2)],
    "closure": closure(TABLE),
    "default": lambda x, table=TABLE: x * table,
    "keyword": lambda x, *, table=TABLE: x * table,
    "partial": partial(np.multiply, TABLE),
    "containers": lambda x: x * NESTED["tables"][0][0],
    "module": lambda x: x * MODULE.table,
    "object": Model(),
    "method": Model().scaled,
    "jit": jax.jit(closure(TABLE)),
    "vmap": jax.vmap(closure(TABLE)),
    "grad": jax.grad(closure(TABLE)),
    "custom_jvp": jax.custom_jvp(closure(TABLE)),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_table_is_found_wherever_it_is_held_and_an_unread_one_is_not(name):
    found = set(map(id, constants_of(HOLDERS[name])))
    assert id(TABLE) in found and id(RECORD) not in found
