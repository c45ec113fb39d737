"""Serving records over Channel Access, on caproto's protocol core.

caproto's ready-made server lets one frozen client stop all others, ignores monitor masks and
costs over 100 us a post, as does pythonSoftIOC. So caproto parses and builds the messages here,
and the records and the flow of updates are ours, at about 7 us a post (p4p takes 52 us).
Everything runs on the thread of one asyncio loop.
"""
