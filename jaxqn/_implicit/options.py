"""The user's choices about derivatives."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Implicit:
    """How the derivative of a solve is computed. Pass it as `implicit=`.

    Args:
        direct: True factors the Hessian. False uses conjugate gradients on Hessian-vector
            products, in O(n) memory. None factors up to n = 64, and after a dense method up to 400.
            A root has the Jacobian and GMRES in their place, and None factors up to n = 400 or
            where the solve did.
        rtol: The relative residual, in scaled variables, at which conjugate gradients may stop.
            They go on until the estimated error is under 0.1% too. None goes on to rounding.
        max_iter: The most iterations of conjugate gradients. None is 500n, at most 50,000.
        require_success: If False, a solve that failed is differentiated as if it had ended at
            a minimum. By default its derivative is NaN.
    """

    direct: bool | None = None
    rtol: float | None = None
    max_iter: int | None = None
    require_success: bool = True

    def __post_init__(self) -> None:
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, or be None, but is {self.rtol}.")
        if self.max_iter is not None and self.max_iter < 1:
            raise ValueError(f"max_iter must be at least 1, or None, but is {self.max_iter}.")
