"""All that touches JAX's internals."""
