"""What the library needs of JAX beyond its everyday interface, and that changes no formula."""
