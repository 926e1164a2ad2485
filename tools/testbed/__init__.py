"""What tools/kernel, tools/nested and tools/unpack are made of."""


class Failure(Exception):
    """A failure whose message is meant for the user."""
