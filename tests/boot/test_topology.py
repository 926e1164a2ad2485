"""Device trees, both ways."""

import re
import subprocess

import pytest

from driver import GIB, MIB, PAGE
from support import assert_refused, buddyvm, refused, run_exerciser

BOARD = """/dts-v1/;
/memreserve/ 0x10000000 0x1800;
/ {
    #address-cells = <1>;
    #size-cells = <1>;
    memory@10000000 {
        device_type = "memory";
        reg = <0x10000000 0x4000000  0x20000800 0x2000000>;
    };
    memory@30000000 { device_type = "memory"; reg = <0x30000000 0x4000000>; numa-node-id = <2>; };
    memory@40000000 { device_type = "memory"; reg = <0x40000000 0x4000000>; status = "disabled"; };
    reserved-memory {
        #address-cells = <2>;
        #size-cells = <1>;
        ranges;
        firmware@30100000 { reg = <0 0x30100000 0x100000>; };
        buffer { size = <0x200000>; alignment = <0x200000>; };
    };
    distance-map {
        compatible = "numa-distance-map-v1";
        distance-matrix = <0 2 15>, <0 1 40>, <1 0 30>;
    };
};
"""


def compile_tree(source):
    return subprocess.run(["dtc", "-q", "-O", "dtb"], input=source.encode(), check=True,
                          capture_output=True).stdout


def managed_by_node(pool):
    sizes = {}
    for zone in pool.qmp.call("query-map")["zones"]:
        sizes[zone["node"]] = sizes.get(zone["node"], 0) + zone["managed"]
    return sizes


def test_the_tree_that_qemu_wrote_for_its_arm64_board(serve):
    pool = serve("--topology", "tests/boot/qemu-virt-two-nodes.dtb")
    assert managed_by_node(pool) == {0: GIB, 1: 512 * MIB}
    assert "state=hole" in pool.monitor("info frame 0x3ffff")
    guest = pool.start("--guest-node", "32M", "--guest-node", "32M")
    assert guest.do("dtb")["distance0-1"] == 21
    guest.do("fill 0 all 1", "verify 0 all 1")


def test_cell_sizes_holes_reservations_and_distances(serve, tmp):
    (tmp / "board.dtb").write_bytes(compile_tree(BOARD))
    pool = serve("--topology", tmp / "board.dtb")
    assert managed_by_node(pool) == {0: 96 * MIB - 3 * PAGE, 2: 61 * MIB}
    for pfn, state in [(0x10001, "reserved"), (0x10002, "free"), (0x14000, "hole"),
                       (0x30100, "reserved"), (0x33FFF, "reserved")]:
        assert f"state={state}" in pool.monitor(f"info frame {pfn}")
    assert "Fallback order for Node 1: 1 2 0" in pool.monitor("info zonelists")
    pool.start().do("fill 0 140M 1", "verify 0 140M 1")


def damaged():
    blob = bytearray(compile_tree(BOARD))
    blob[int.from_bytes(blob[8:12], "big") + 3] = 0x77
    return bytes(blob)


BAD_TREES = {
    "source text": lambda: BOARD.encode(),
    "truncated": lambda: compile_tree(BOARD)[:200],
    "damaged": damaged,
    "magic number": lambda: bytes(100),
    "empty": lambda: b"",
    "no memory": lambda: compile_tree("/dts-v1/; / { };"),
    "overlaps": lambda: compile_tree(BOARD.replace("<0x30000000 0x4", "<0x13000000 0x4")),
    "does not fit 1 address": lambda: compile_tree(BOARD.replace("0x20000800 ", "")),
    "names node 64": lambda: compile_tree(BOARD.replace("id = <2>", "id = <64>")),
    "more than 256 ranges": lambda: compile_tree(
        BOARD.replace("/memreserve/", "/memreserve/ 0 1;" * 256 + "/memreserve/")),
    "distance 0-2 is 5": lambda: compile_tree(BOARD.replace("<0 2 15>", "<0 2 5>")),
}


@pytest.mark.parametrize("problem", BAD_TREES)
def test_a_bad_tree_is_refused_with_its_cause(tmp, problem):
    (tmp / "tree").write_bytes(BAD_TREES[problem]())
    assert_refused(buddyvm("serve", "--topology", tmp / "tree", "--monitor", tmp / "s"), 1, problem)


def test_a_guest_is_handed_a_tree_that_dtc_and_the_pool_accept(serve, tmp):
    (tmp / "disk").write_bytes(bytes(MIB))
    pool = serve("--nodes", "2", "--distance", "0-1=17", "--distance", "1-0=23")
    guest = pool.start("--guest-node", "512M,cpus=0,2", "--guest-node", "3G,cpus=1,node=1",
                       "--disk", tmp / "disk", "--dump-dtb", tmp / "guest.dtb")
    assert guest.do("dtb") == {
        "memory0": f"0+{512 * MIB}:0", "memory1": f"{512 * MIB}+{2560 * MIB}:1",
        "memory2": f"{4 * GIB}+{512 * MIB}:1", "total": 3584 * MIB,
        "cpu0": 0, "cpu1": 1, "cpu2": 0,
        "distance0-0": 10, "distance0-1": 17, "distance1-0": 23, "distance1-1": 10,
        **{f"virtio{i}": f"{0xD0000000 + i * PAGE}:{6 + i}" for i in range(3)}}
    dtc = subprocess.run(["dtc", "-I", "dtb", "-O", "dts", tmp / "guest.dtb"], capture_output=True)
    assert (dtc.returncode, dtc.stderr) == (0, b"")
    assert re.findall(rb"cpu@(\d)", dtc.stdout) == [b"0", b"2", b"1"]  # their APIC IDs
    assert sorted(managed_by_node(serve("--topology", tmp / "guest.dtb"))) == [0, 1]

    guest.do("touch 1G 16M")
    assert re.search(r"^ +1 DMA32 .* node 1 DMA32 16 MiB$", pool.monitor("info guest"), re.M)


def test_the_largest_guest_fits_its_tables(tmp):
    (tmp / "disk").write_bytes(bytes(MIB))
    result = run_exerciser("exit", "--cpus", "64", *["--guest-node", "256M"] * 16,
                           *["--disk", f"{tmp}/disk,ro"] * 8)
    # A small host rightly warns that it could not back all of this guest.
    assert (result.returncode, re.sub(r".*warning: the pool has.*\n", "", result.stderr)) == (0, "")


def test_guest_nodes_must_be_on_pool_nodes_that_can_back_them(serve):
    pool = serve("--node", "128M", "--node", "0")
    with refused("no node 2"):
        pool.start("--guest-node", "64M,node=2")
    with refused("has no memory"):
        pool.start("--guest-node", "64M,node=1")
