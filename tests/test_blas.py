from threadpoolctl import threadpool_info, threadpool_limits

from torchmgm._base.blas import one_blas_thread


def test_the_last_user_to_leave_restores_numpys_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(True), one_blas_thread(True)
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before
