"""Results that go through `pickle`."""

import pickle

import jax

from jaxslopes import Term, fit
from jaxslopes.simulation import simulate


def test_a_pickled_solution_keeps_float64():
    data = simulate("diagonal", 300)
    with jax.enable_x64(False):
        solution = fit(data.y, data.X, [Term(data.terms[0].ids, data.X[:, :1], data.terms[0].n_levels)])
        again = pickle.loads(pickle.dumps(solution))
    for ours, theirs in zip(jax.tree.leaves(solution), jax.tree.leaves(again), strict=True):
        assert isinstance(theirs, jax.Array) and theirs.dtype == ours.dtype and (theirs == ours).all()
    assert again.beta.dtype == "float64" and again.method == "vem"
