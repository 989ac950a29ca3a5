import jax

from jaxslopes.engine.backend import compiling

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Even for the larger cases here, compiling takes longer than running.
compiling.SMALL *= 100
