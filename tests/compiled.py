"""An entry point that compiles in a moment, to stand in for the sampler's."""

from xr_mstp.sampler.compiling import compiled, entry_point


@compiled
def _twice(x):
    return 2 * x


def doubler():
    """A new entry point, which has compiled nothing and finds only what is cached on disk."""

    def double(x):
        return _twice(x)

    return entry_point(double)
