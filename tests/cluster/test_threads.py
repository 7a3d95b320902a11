"""The limit on BLAS's threads, which is one for the whole process."""

from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)
from threadpoolctl import threadpool_info

from tiledinterp.cluster.threads import use_threads


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_the_limit_is_restored_by_another_thread_than_the_one_that_set_it():
    before = blas_threads()
    first, second = use_threads(max(before) + 1), use_threads(1)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert set(blas_threads()) == {max(before) + 1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before
