"""SciPy's callbacks."""

import inspect
from collections.abc import Callable


def reporter(callback: Callable) -> Callable:
    """SciPy tells its two forms of callback apart by the name of the parameter."""
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)
