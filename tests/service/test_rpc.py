"""Calls between nodes, over real connections on loopback."""

import asyncio
import contextlib
import pickle
import random
import ssl
from collections.abc import Callable
from typing import Protocol

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st

from amco_ray.service.rpc.certificates import Authority, certified_name, obtain_credentials
from amco_ray.service.rpc.client import Died, RemoteError, Unreachable, connect
from amco_ray.service.rpc.frames import HEADER, FrameKind
from amco_ray.service.rpc.interface import Interface, encode
from amco_ray.service.rpc.server import RpcServer


class EchoApi(Protocol):
    async def echo(self, value: bytes | int) -> bytes | int: ...

    async def follow(self, send: Callable[[int], None]) -> None: ...


ECHO = Interface[EchoApi]("worker", EchoApi)
AUTHORITY_KEY = Authority.new_key()
AUTHORITY = Authority(AUTHORITY_KEY)
FOREIGN_AUTHORITY = Authority(Authority.new_key())  # another service's


def credentials(node, authority=AUTHORITY, role="worker"):
    return asyncio.run(obtain_credentials(role, node, authority.certify))


CALLER = credentials("caller")
LISTENER = credentials("a")


class Echo:
    def __init__(self):
        self.calls = []
        self.cancelled = asyncio.Event()
        self.send = None

    async def echo(self, value):
        self.calls.append(value)
        if value == 0:
            raise ValueError("zero is refused")
        return value

    async def follow(self, send):
        self.send = send
        send(1)
        try:
            await asyncio.Future()
        finally:
            self.cancelled.set()

    async def unlisted(self):
        self.calls.append("unlisted")


def run(test, listener=LISTENER, runner=uvloop.run):
    """Run `test(server)` beside a listening Echo. The default loop is that of Serve's replicas."""

    async def serving():
        with contextlib.closing(server := RpcServer(ECHO, Echo(), listener)):
            server.address = await server.listen("127.0.0.1", [0])
            await asyncio.wait_for(test(server), 30)

    runner(serving())


def client_of(address, caller=CALLER):
    return connect(ECHO, "a", lambda: address, caller)


def open_raw(address, context=CALLER.calling):
    name = certified_name("worker", "a") if context else None
    return asyncio.open_connection(*address, ssl=context, server_hostname=name)


def frame(kind, payload, call=0):
    return HEADER.pack(kind, call, len(payload)) + payload


async def is_closed(reader):
    """Return True once the other end has closed the connection."""
    with contextlib.suppress(OSError):
        while await reader.read(2**16):
            pass
    return True


@contextlib.asynccontextmanager
async def relay_to(address, seen):
    """Yield another address that leads to this one, and add all that passes to `seen`."""

    async def pump(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(2**16):
                seen.extend(data)
                writer.write(data)

    async def accept(near_reader, near_writer):
        far_reader, far_writer = await asyncio.open_connection(*address)
        await asyncio.gather(pump(near_reader, far_writer), pump(far_reader, near_writer))

    with contextlib.closing(await asyncio.start_server(accept, "127.0.0.1", 0)) as relay:
        yield relay.sockets[0].getsockname()


@pytest.mark.parametrize("runner", [asyncio.run, uvloop.run])
def test_calls_arrive_in_order_and_an_error_ends_only_its_own(runner):
    async def test(server):
        client = client_of(server.address)
        values = [bytes(2**24), 1, 0, 2]
        results = await asyncio.gather(*map(client.echo, values), return_exceptions=True)
        assert server.target.calls == values
        error = results.pop(2)
        assert isinstance(error, RemoteError) and "zero is refused" in str(error)
        assert results == [values[0], 1, 2]

    run(test, runner=runner)


@pytest.mark.parametrize("runner", [asyncio.run, uvloop.run])
def test_a_value_arrives_whole_wherever_it_is_cut_into_pieces(runner, monkeypatch):
    monkeypatch.setattr("amco_ray.service.rpc.frames._PIECE_BYTES", 16)
    values = [random.Random(size).randbytes(size) for size in range(70)]

    async def test(server):
        assert await asyncio.gather(*map(client_of(server.address).echo, values)) == values

    run(test, runner=runner)


def test_a_stream_is_cancelled_at_both_ends():
    async def test(server):
        client = client_of(server.address)
        items = asyncio.Queue()
        following = asyncio.create_task(client.follow(items.put_nowait))
        assert await items.get() == 1
        following.cancel()
        await server.target.cancelled.wait()
        assert await client.echo(3) == 3

    run(test)


@pytest.mark.parametrize("runner", [asyncio.run, uvloop.run])
def test_a_call_whose_other_end_goes_fails_at_once(runner):
    async def test(server):
        items = asyncio.Queue()
        following = asyncio.create_task(client_of(server.address).follow(items.put_nowait))
        await items.get()
        server.close()
        with pytest.raises(Died):
            await following

    run(test, runner=runner)


def test_nothing_can_be_read_on_the_way():
    async def test(server):
        async with relay_to(server.address, seen := bytearray()) as address:
            assert await client_of(address).echo(b"a private prompt") == b"a private prompt"
        assert len(seen) > 100 and b"private" not in seen and b"echo" not in seen

    run(test)


def test_a_restarted_roster_certifies_for_the_same_service():
    later = credentials("later", Authority(AUTHORITY_KEY))

    async def test(server):
        assert await client_of(server.address, later).echo(1) == 1

    run(test)


@pytest.mark.parametrize("shows", ["no TLS", "no certificate", "another service's"])
def test_a_caller_without_the_services_certificate_is_refused(shows):
    context = {
        "no TLS": None,
        "no certificate": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        "another service's": credentials("caller", FOREIGN_AUTHORITY).calling,
    }[shows]
    if context:  # so that it is the listener which refuses
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE

    async def test(server):
        reader, writer = await open_raw(server.address, context)
        writer.write(frame(FrameKind.CALL, encode(("echo", [1]))))
        assert await is_closed(reader)
        assert await client_of(server.address).echo(2) == 2
        assert server.target.calls == [2]

    run(test)


def test_a_listener_without_the_services_certificate_is_refused():
    stranger = credentials("a", FOREIGN_AUTHORITY)
    stranger.listening.verify_mode = ssl.CERT_NONE  # so that it is the caller which refuses

    async def test(server):
        with pytest.raises(Unreachable, match="CERTIFICATE_VERIFY_FAILED"):
            await client_of(server.address).echo(1)
        assert server.target.calls == []

    run(test, stranger)


@pytest.mark.parametrize(("role", "node"), [("worker", "b"), ("station", "a")])
def test_a_dead_workers_port_that_leads_to_another_process_of_the_service_is_refused(role, node):
    async def test(living):
        async with relay_to(living.address, bytearray()) as dead_workers_address:
            with pytest.raises(Unreachable, match="mismatch"):
                await client_of(dead_workers_address).echo(1)
        assert living.target.calls == []

    run(test, credentials(node, role=role))


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("wrong", ["a pickle", "method", "type", "count"])
def test_only_listed_methods_are_called_and_only_with_their_types(wrong, tmp_path):
    payload = {
        "a pickle": pickle.dumps(("echo", (MakesAFile(tmp_path / "ran"),))),
        "method": encode(("unlisted", [])),
        "type": encode(("echo", ["text"])),
        "count": encode(("echo", [1, 2])),
    }[wrong]

    async def test(server):
        reader, writer = await open_raw(server.address)
        writer.write(frame(FrameKind.CALL, payload))
        assert await is_closed(reader)
        assert server.target.calls == [] and not list(tmp_path.iterdir())

    run(test)


def damaged(sound):
    """The frame with some bytes changed, with another payload, or replaced by anything."""

    def changed(changes):
        return bytes(changes.get(index, byte) for index, byte in enumerate(sound))

    changes = st.dictionaries(st.integers(0, len(sound) - 1), st.integers(0, 255), min_size=1)
    payloads = st.binary(max_size=40) | st.just(b"\x91" * 100_000)  # lists, nested without end
    return changes.map(changed) | st.builds(frame, st.integers(0, 6), payloads) | st.binary()


NO_KIND = b"\xff" * 2 * HEADER.size


@given(damaged(frame(FrameKind.CALL, encode(("echo", [b"some bytes"])))))
def test_a_damaged_frame_from_a_caller_ends_only_its_own_connection(data):
    async def test(server):
        bystander = client_of(server.address)
        items = asyncio.Queue()
        following = asyncio.create_task(bystander.follow(items.put_nowait))
        await items.get()
        reader, writer = await open_raw(server.address)
        writer.write(data + NO_KIND)
        # A damaged length can leave the listener waiting for the rest of a frame.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(is_closed(reader), 0.02)
        writer.close()
        while len(server.connections) > 1:
            await asyncio.sleep(0.001)
        server.target.send(2)
        assert (await items.get(), await bystander.echo(3), following.done()) == (2, 3, False)
        assert all(isinstance(value, bytes | int) for value in server.target.calls)
        following.cancel()

    run(test)


@given(damaged(frame(FrameKind.RESULT, encode(b"some bytes"))))
def test_a_damaged_frame_from_a_listener_fails_only_that_connections_calls(data):
    async def answer_badly(reader, writer):
        await reader.read(1)
        writer.write(data + NO_KIND)
        writer.close()

    async def test(server):
        broken = await asyncio.start_server(answer_badly, "127.0.0.1", 0, ssl=LISTENER.listening)
        addresses = [broken.sockets[0].getsockname()]
        client = connect(ECHO, "a", lambda: addresses[-1], CALLER)
        (answer,) = await asyncio.gather(client.echo(1), return_exceptions=True)
        assert isinstance(answer, bytes | int | Unreachable | RemoteError)
        broken.close()
        addresses.append(server.address)
        assert await client.echo(2) == 2

    run(test)
