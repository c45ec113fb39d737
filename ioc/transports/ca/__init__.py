"""Serving records over Channel Access, on caproto's protocol core.

caproto's ready-made server lets one frozen client stop all others, ignores monitor masks and
costs over 100 us a post. So caproto parses and builds the messages here, and the records and
the flow of updates are ours. Everything runs on the thread of one asyncio loop.
"""
