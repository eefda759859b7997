"""Clients that send some bytes, and then only listen."""

import asyncio
import contextlib


@contextlib.asynccontextmanager
async def clients(address, count, sent=b""):
    """A task for each, which gives what it has heard once the server closes the connection."""

    async def listen(reader):
        with contextlib.suppress(ConnectionResetError):
            return await reader.read()
        return b""

    with contextlib.ExitStack() as stack:
        tasks = []
        for _ in range(count):
            reader, writer = await asyncio.open_connection(*address.split(":"))
            writer.write(sent)
            tasks.append(asyncio.create_task(listen(reader)))
            stack.callback(writer.close)
            stack.callback(tasks[-1].cancel)
        yield tasks
