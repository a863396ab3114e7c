from concurrent.futures import ThreadPoolExecutor

from dasksph.blocks.jit import compiled


def test_threads_that_arrive_together_share_one_compilation(monkeypatch):
    @compiled("f8(f8)")
    def doubled(x):
        return 2 * x

    afresh = []
    monkeypatch.setattr(doubled, "uncached", lambda: afresh.append(1) or doubled.dispatcher)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(doubled, [1.0, 2.0, 3.0, 4.0])) == [2, 4, 6, 8]
    assert not afresh
