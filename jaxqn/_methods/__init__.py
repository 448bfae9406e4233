"""The methods: each is its formula and nothing else."""

from jaxqn._methods.base import DenseMethod, Memory, Method, Pair
from jaxqn._methods.broyden import BFGS, SSBFGS, SSBroyden
from jaxqn._methods.factored import FactoredSSBFGS
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._methods.memoryless import FRSCG, MMBFGS, MMSR1
from jaxqn._methods.positive_sr1 import PDSR1
from jaxqn._methods.rank_one import SR1, PsiSR1
from jaxqn._methods.spectral import SQNEI, SQNLC, SQNEvIv

BY_NAME: dict[str, Method] = {
    "bfgs": BFGS(),
    "ssbfgs": SSBFGS(),
    "ssbfgs-factored": FactoredSSBFGS(),
    "ssbroyden": SSBroyden(),
    "lbfgs": LBFGS(),
    "lbfgs-adaptive": LBFGS(scaling="adaptive"),
    "pd-sr1": PDSR1(),
    "sqn-ei": SQNEI(),
    "sqn-ev-iv": SQNEvIv(),
    "sqn-lc": SQNLC(),
    "psi-sr1": PsiSR1(),
    "sr1": SR1(),
    "mmsr1": MMSR1(),
    "mmbfgs": MMBFGS(),
    "frscg": FRSCG(),
}

__all__ = [
    "BFGS", "BY_NAME", "FRSCG", "LBFGS", "MMBFGS", "MMSR1", "PDSR1", "SQNEI", "SQNLC", "SR1",
    "SSBFGS", "DenseMethod", "FactoredSSBFGS",
    "Memory", "Method", "Pair", "PsiSR1", "SQNEvIv", "SSBroyden",
]  # fmt: skip
