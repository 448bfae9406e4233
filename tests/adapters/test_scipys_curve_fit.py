"""SciPy's own tests of `curve_fit`, unedited, with ours in its place."""

import pytest
import scipy.optimize

import jaxqn

theirs = pytest.importorskip("scipy.optimize.tests.test_minpack")

# The manual gives the reason for each.
DIFFERENT = {
    "test_pcov": "only a parameter that the data do not determine gets an infinite variance",
    "test_bounds": 'method="lm" is taken with bounds too',
    "test_gh4555b": "its figures are from where SciPy stops, a millionth short of the minimum",
    "test_gh4555": "if its two equal terms stay equal, their sizes get infinite variances",
}
ROUNDING_DECIDES = {"test_gh4555"}


class TestCurveFit(theirs.TestCurveFit):
    @pytest.fixture(autouse=True)
    def _swapped(self, monkeypatch, request):
        for module in (theirs, scipy.optimize):
            monkeypatch.setattr(module, "curve_fit", jaxqn.compat.curve_fit)
        if reason := DIFFERENT.get(name := request.node.originalname):
            strict = name not in ROUNDING_DECIDES
            request.applymarker(pytest.mark.xfail(reason=reason, strict=strict))
