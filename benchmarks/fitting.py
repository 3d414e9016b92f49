"""The speed of the estimators."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.bench import Bench, Target, median_seconds, slowdown, targets
from tests import portfolios
from ubi_ray.response.history import History
from ubi_ray.response.paper import absolute, qcqp


def measure(bench: Bench) -> None:
    targets(_paper_fits(), _speed(bench))


def _paper_fits() -> Iterator[Target]:
    history = History(*portfolios.as_arrays(portfolios.history(portfolios.drivers(200), 4)[0]))
    ours, began = absolute.fit(history), time.perf_counter()
    theirs = qcqp.fit(history, 2.0)
    ratio = (time.perf_counter() - began) / median_seconds(lambda: absolute.fit(history))
    apart = np.abs(ours - theirs)[:, absolute.LOSS]
    near = (apart <= 1e-3 * history.scores.sum(axis=1)).all(axis=0).mean()
    measured = f"loss within 0.1% of the scores' sum on {near:.1%}; {ratio:,.0f} times faster"
    yield (
        "`absolute` against `qcqp`, 200 drivers",
        measured,
        "99% and 1,000",
        near >= 0.99 and ratio >= 1000,
    )


def _speed(bench: Bench) -> Iterator[Target]:
    used = []
    for count in (100_000, 1_000_000):
        folder = bench.saved(str(count), [portfolios.history(portfolios.drivers(count), 4)[0]])
        used.append(bench.watch(f"estimate {folder} --workers 2"))
    what = (
        f"`estimate`, 100,000 to 1,000,000 by 4 periods, two workers (peak {used[1].memory:.1f} GB)"
    )
    yield what, *slowdown(used[0].seconds, used[1].seconds)
