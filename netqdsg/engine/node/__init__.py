"""One node: its core, which has no I/O, and the asyncio actor that drives it."""
