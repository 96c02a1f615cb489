"""What can stand between `estimate` and its tolerance, each with its remedy."""

_BUDGET = "`max_seconds` or `max_work`"

UNFINISHED = f"It had not finished its first comparison of step counts. Raise {_BUDGET}"
SAMPLING = f"It needs more paths. Raise the tolerance, or {_BUDGET}"
BIAS = f"It needs more steps for the bias to be small enough. Raise the tolerance, or {_BUDGET}"
UNRESOLVED = (
    "Its steps do not resolve the drift or the noise, so it cannot bound the bias. Shorten the "
    "span, or use `stationary` if you want the long run; soften the stiffest term; or raise "
    f"{_BUDGET}"
)
TIME = (
    "Its steps do not resolve how the model varies in time, so it cannot bound the bias. Shorten "
    f"the span, average out the fastest forcing, or raise {_BUDGET}"
)
BETWEEN = (
    "Its steps are longer than the relaxation time, or than a wall's shape allows, so it cannot "
    f"tell what a path does between them. Shorten the span, or raise {_BUDGET}. For a mean time of "
    "first passage, use `escape_time`"
)
TAILS = (
    "A few paths carry much of the mean, so rarer ones may carry more. Estimate a bounded "
    f"function, or one that grows more slowly, or raise {_BUDGET}"
)
RARE = (
    "`fn` has one value on nearly every path, and too few of the rare events have occurred to "
    f"bound the error. Raise the tolerance, or {_BUDGET}; or for the chance of one, use "
    "`rare_event`"
)
FAILING = f"Paths failed in the few steps that it had tried, and may not in more. Raise {_BUDGET}"
NO_EVENT = (
    "`fn` had one value on every path, so an event may be too rare to have occurred; the error "
    "allows for three such paths, by the rule of three. Give an absolute `tol` above that error, "
    "or for the event's chance use `rare_event`. Leave out any part of `fn` that is constant"
)
UNCONFIRMED = (
    "No second scheme has confirmed the value, and on a stiff problem one may need short steps. "
    f"Raise {_BUDGET}, or try another `scheme`"
)
REFUTED = (
    "A second scheme on another grid differs from it by {gap:.2g}, so one of them has a bias that "
    f"its own steps do not show. Raise {_BUDGET}, or try another `scheme`"
)
ROUNDING = (
    "Raise the tolerance, use float64, or measure the state from an origin near its typical values"
)
