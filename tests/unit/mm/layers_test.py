#!/usr/bin/python3
"""The layers of mm/ and vmm/, judged by #include lines. A module is X.c with X.h."""

import re
import unittest
from pathlib import Path

LAYERS = "alloc backing core store migrate balloon reclaim fault inspect".split()
VMM_LAYERS = "machine boot snapshot . options monitor client job oci cli".split()
ALLOCATOR_HEADER = "mm/alloc/buddy.h"
PRIVATE_MEMBER = r"(\w+)(?:\[\w+\])?; +/\* private to (.+?) \*/"


def includes(*folders):
    """Pairs of a source file and a header of the project that it includes."""
    pairs = [
        (path, Path(header))
        for folder in folders
        for path in Path(folder).rglob("*.[ch]")
        for header in re.findall(r'^\s*#\s*include "(.+?)"', path.read_text(), re.MULTILINE)
    ]
    assert all(any(path.parts[0] == folder for path, _ in pairs) for folder in folders)
    return pairs


def height(path):
    """base/ is at the bottom, then mm's layers, mm/mm.c, the devices, and vmm's layers."""
    if path.parts[0] == "vmm":
        return len(LAYERS) + 2 + VMM_LAYERS.index(path.parts[1] if len(path.parts) > 2 else ".")
    if path.parts[0] != "mm":
        return -1 if path.parts[0] == "base" else len(LAYERS) + 1
    return LAYERS.index(path.parts[1]) if len(path.parts) > 2 else len(LAYERS)


def private_members():
    """Pairs of a member that a header marks `private to A, B`, and those paths below mm/."""
    return [
        (member, tuple(f"mm/{owner}" for owner in owners.split(", ")))
        for header in Path("mm").rglob("*.h")
        for member, owners in re.findall(PRIVATE_MEMBER, header.read_text())
    ]


def reachable(graph, start):
    seen, pending = {start}, [start]
    while pending:
        found = graph.get(pending.pop(), set()) - seen
        seen |= found
        pending += found
    return seen


class LayersTest(unittest.TestCase):
    def test_a_package_uses_only_those_before_it(self):
        upward = [
            f"{path} includes {header}"
            for path, header in includes("base", "mm", "devices", "vmm")
            if height(header) > height(path)
        ]
        self.assertEqual(upward, [])

    def test_no_cycle_has_more_than_two_modules(self):
        graph = {}
        for path, header in includes("mm", "vmm"):
            graph.setdefault(str(path)[:-2], set()).add(str(header)[:-2])
        reach = {module: reachable(graph, module) for module in graph}
        cycles = {
            tuple(sorted(other for other in reach[module] if module in reach.get(other, ())))
            for module in graph
        }
        self.assertEqual([cycle for cycle in cycles if len(cycle) > 2], [])

    def test_a_private_member_is_used_only_by_its_module(self):
        members = private_members()
        self.assertLessEqual({"store", "swap", "balloon"}, {member for member, _ in members})
        # The allocator cannot see these structures, and outside mm/ they are opaque.
        sources = {
            str(path): re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)
            for path in Path("mm").rglob("*.[ch]")
            if path.parts[1] != "alloc"
        }
        trespasses = [
            f"{path} uses {member}"
            for member, owners in members
            for path, code in sources.items()
            if re.search(rf"(->|\]\.){member}\b", code) and not path.startswith(owners)
        ]
        self.assertEqual(trespasses, [])

    def test_devices_and_vmm_use_at_most_three_headers_beside_the_allocators(self):
        used = {str(header) for _, header in includes("devices", "vmm") if header.parts[0] == "mm"}
        self.assertLessEqual(len(used - {ALLOCATOR_HEADER}), 3, sorted(used))


if __name__ == "__main__":
    unittest.main()
