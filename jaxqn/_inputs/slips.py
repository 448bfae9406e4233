"""The right spelling of what people know from SciPy."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, NoReturn, ParamSpec, TypeVar

P = ParamSpec("P")
Output = TypeVar("Output")

_NO_HESSIAN = "No Hessian is needed, so leave it out."
_KEYWORDS = {
    "jac": "JAX finds the derivatives, so leave it out. For minimize, fun may instead return "
    "(value, gradient), with has_grad=True.",
    "jac_sparsity": "jaxqn finds the pattern of a JAX function. For any other, use sparsity=.",
    "options": "Pass each as a keyword, as in max_iter=100, gtol=1e-6.",
    "tol": "Use gtol=, or leave it out to solve as far as the dtype allows.",
    "hess": _NO_HESSIAN,
    "hessp": _NO_HESSIAN,
    "maxfun": "Use max_evals=.",
    "maxfev": "Use max_evals=.",
    "max_nfev": "Use max_evals=.",
    "disp": "Use progress=True, or print the result.",
    "verbose": "Use progress=True, or print the result.",
}
_ATTRIBUTES = {
    "jac": "grad",
    "njev": "nfev",
    "cost": "fun",
    "value": "fun",
    "params": "x",
    "converged": "success",
}


def check_keywords(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            guess = "".join(f"Use {k}=." for k in difflib.get_close_matches(name, known, 1))
            hint = _KEYWORDS.get(name, guess) or f"Choose from {', '.join(known)}."
            raise TypeError(f"Got an unexpected keyword argument {name!r}. {hint}")


def with_hints(function: Callable[P, Output]) -> Callable[P, Output]:
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> Output:
        check_keywords(keywords, known)
        return function(*args, **keywords)

    return checked


def no_attribute(name: str) -> NoReturn:
    hint = f" Use result.{_ATTRIBUTES[name]}." if name in _ATTRIBUTES else ""
    raise AttributeError(f"A Result has no attribute {name!r}.{hint}")


class array_method:
    """A method that says so when it is taken for the array that it returns."""

    def __init__(self, function: Callable) -> None:
        self._function = function

    def __get__(self, instance: Any, owner: Any = None) -> Callable:
        if instance is None:
            return self._function
        return functools.update_wrapper(_Uncalled(self._function, instance), self._function)


class _Uncalled(functools.partial):
    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        name = self.func.__name__
        raise TypeError(f"{name} is a method, so write result.{name}().")

    __array__ = __jax_array__ = __getitem__ = __matmul__ = __rmatmul__ = __mul__ = _refuse
    __rmul__ = todense = diagonal = _refuse
