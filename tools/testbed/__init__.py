"""What tools/kernel, tools/nested and tools/promtool are made of."""


class Failure(Exception):
    """A failure whose message is meant for the user."""
