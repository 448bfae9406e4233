"""Digits reached on NIST's certified regressions (StRD), with default options, in float64.

The models, data and starts are those of the CUTEst problems. Digits are −log₁₀ of the largest
relative error of a parameter; NIST certifies 11. A second solve from the certified values
shows whether the CUTEst problem has its minimum there at all.
"""

import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import cutest_problems

CERTIFIED = {
    "MISRA1ALS": [2.3894212918e02, 5.5015643181e-04],
    "MISRA1BLS": [3.3799746163e02, 3.9039091287e-04],
    "MISRA1CLS": [6.3642725809e02, 2.0813627256e-04],
    "MISRA1DLS": [4.3736970754e02, 3.0227324449e-04],
    "CHWIRUT1LS": [1.9027818370e-01, 6.1314004477e-03, 1.0530908399e-02],
    "CHWIRUT2LS": [1.6657666537e-01, 5.1653291286e-03, 1.2150007096e-02],
    "DANIWOODLS": [7.6886226176e-01, 3.8604055871],
    "GAUSS1LS": [98.778210871, 1.0497276517e-02, 100.48990633, 67.481111276,
                 23.129773360, 71.994503004, 178.99805021, 18.389389025],
    "GAUSS2LS": [99.018328406, 1.0994945399e-02, 101.88022528, 107.03095519,
                 23.578584029, 72.045589471, 153.27010194, 19.525972636],
    "GAUSS3LS": [98.940368970, 1.0945879335e-02, 100.69553078, 111.63619459,
                 23.300500029, 73.705031418, 147.76164251, 19.668221230],
    "LANCZOS1LS": [9.5100000027e-02, 1.0000000001, 0.86070000013,
                   3.0000000002, 1.5575999998, 5.0000000001],
    "LANCZOS2LS": [9.6251029939e-02, 1.0057332849, 0.86424689056,
                   3.0078283915, 1.5529016879, 5.0028798100],
    "KIRBY2LS": [1.6745063063, -0.13927397867, 2.5961181191e-03,
                 -1.7241811870e-03, 2.1664802578e-05],
    "HAHN1LS": [1.0776351733, -0.12269296921, 4.0863750610e-03, -1.4262662514e-06,
                -5.7609940901e-03, 2.4053735503e-04, -1.2314450199e-07],
    "MGH09LS": [0.19280693458, 0.19128232873, 0.12305650693, 0.13606233068],
    "MGH10LS": [5.6096364710e-03, 6181.3463463, 345.22363462],
    "MGH17LS": [0.37541005211, 1.9358469127, -1.4646871366, 1.2867534640e-02, 2.2122699662e-02],
    "RAT42LS": [72.462237576, 2.6180768402, 6.7359200066e-02],
    "RAT43LS": [699.64151270, 5.2771253025, 0.75962938329, 1.2792483859],
    "BOXBODLS": [213.80940889, 0.54723748542],
    "BENNETT5LS": [-2523.5058043, 46.736564644, 0.93218483193],
    "ROSZMAN1LS": [0.20196866396, -6.1953516256e-06, 1204.4556708, -181.34269537],
    "NELSONLS": [2.5906836021, 5.6177717026e-09, -5.7701013174e-02],
}  # fmt: skip


def measure(name):
    problem, certified = cutest_problems.unconstrained()[name], jnp.array(CERTIFIED[name])
    fun = cutest_problems.objective(problem)
    far, near = (jaxqn.minimize(fun, jnp.asarray(x0, float)) for x0 in (problem.y0, certified))
    digits = lambda x: (
        round(float(-np.log10(np.clip(np.max(np.abs(x / certified - 1)), 1e-11, 1))), 1) + 0
    )
    return [
        name,
        jaxqn.Status(int(far.status)).name,
        int(far.nfev),
        digits(far.x),
        digits(near.x),
        float(far.fun / near.fun),
    ]


if __name__ == "__main__":
    flags = harness.options(__doc__)
    rows = [measure(name) for name in list(CERTIFIED)[: 1 if flags.quick else None]]
    harness.table(
        [
            "Problem",
            "Status",
            "Evaluations",
            "Digits",
            "Digits from the certified values",
            "f / least f",
        ],
        rows,
    )
