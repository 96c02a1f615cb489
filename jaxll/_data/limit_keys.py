"""The covariates by which data carry their own limits of censoring.

Each is a constant or a step-held `Input`, a number or shaped like a row of `ys`. Their names are
none that a user would choose, so that an ordinary covariate never censors anything.
"""

LOWER_LIMIT, UPPER_LIMIT = LIMIT_KEYS = "jaxll.lower_limit", "jaxll.upper_limit"
NO_LIMIT = 1e30
"""A covariate must be finite, so this magnitude or more stands for no limit."""
