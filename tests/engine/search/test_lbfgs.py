"""L-BFGS, which takes over when Newton steps stall."""

from numpy.testing import assert_allclose
from support.oracle import assert_same_fit, make

from jaxslopes.engine.likelihood import newton, rescue


def test_lbfgs_climbs_to_the_same_optimum(monkeypatch):
    case, climbs, climb = make(2), [], rescue.climb
    plain = case.analyse(method="reml").solution
    monkeypatch.setattr(newton, "PATIENCE", 1)
    monkeypatch.setattr(rescue, "climb", lambda *given: climbs.append(climb(*given)) or climbs[-1])
    assert_same_fit(case.analyse(method="reml", tol=1e-3).solution, plain, 1e-3)
    assert_allclose(climbs[0], plain._relative, atol=1e-3)
