import asyncio

import pytest

from amco_ray.service.wire import Died, Peer, Unreachable, listen


class Target:
    def __init__(self):
        self.calls, self.cancelled = [], asyncio.Event()

    async def echo(self, value):
        self.calls.append(value)
        return 1 / value if value == 0 else value

    async def follow(self, send):
        send(b"first")
        try:
            await asyncio.Future()
        finally:
            self.cancelled.set()


def run(test):
    async def serving():
        async with await listen(target := Target(), b"ours", "127.0.0.1", [0]) as server:
            address = server.sockets[0].getsockname()
            await asyncio.wait_for(test(target, lambda key=b"ours": Peer(lambda: address, key)), 30)

    asyncio.run(serving())


def test_calls_arrive_in_order_and_an_error_ends_only_its_own():
    async def test(target, connect):
        call, values = connect(), [bytes(2**24), 1, 0, 2]
        results = await asyncio.gather(*(call("echo", v) for v in values), return_exceptions=True)
        assert target.calls == values
        assert "ZeroDivisionError" in str(results.pop(2)) and results == [values[0], 1, 2]

    run(test)


def test_a_caller_without_the_secret_reaches_nothing():
    async def test(target, connect):
        with pytest.raises(Unreachable):
            await connect(b"theirs")("echo", 1)
        assert target.calls == []

    run(test)


def test_a_stream_is_cancelled_at_both_ends():
    async def test(target, connect):
        call, items = connect(), asyncio.Queue()
        following = asyncio.create_task(call("follow", items.put_nowait))
        assert await items.get() == b"first"
        following.cancel()
        await target.cancelled.wait()
        assert await call("echo", 3) == 3

    run(test)


def test_a_call_whose_other_end_goes_fails_at_once():
    async def test(target, connect):
        before, items = asyncio.all_tasks(), asyncio.Queue()
        following = asyncio.create_task(connect()("follow", items.put_nowait))
        await items.get()
        next(t for t in asyncio.all_tasks() - before if t.get_coro().__name__ == "accept").cancel()
        with pytest.raises(Died):
            await following

    run(test)
